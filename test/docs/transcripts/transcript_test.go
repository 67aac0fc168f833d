package transcripts

import (
	"crypto/sha256"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// transcript collects outputs by name, with the manual's times, ids and addresses in place of this run's.
type transcript struct {
	t       *testing.T
	outputs map[string]string
	// names holds pairs: what this run calls a thing, and what the manual does.
	names []string
	steps []step
	ids   []string
}

// step says that all that happens from began until the next step is shown at one time.
type step struct{ began, shown time.Time }

// at starts a step at a time of the story's day. Commands print whole seconds, so no two steps share one.
func (tr *transcript) at(clock string) time.Time {
	shown, err := time.Parse(time.DateTime, "2026-03-02 "+clock)
	must(tr.t, err)
	began := time.Now().Truncate(time.Second).Add(time.Second)
	wait.For(tr.t, "the next second", func() bool { return time.Now().After(began) })
	tr.steps = append(tr.steps, step{began, shown})
	return shown
}

var (
	instant = regexp.MustCompile(`\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?Z`)
	id      = regexp.MustCompile(`\b[0-9a-f]{32}\b`)
	version = regexp.MustCompile(`(?m)^(Agent +)\S+,`)
)

func (tr *transcript) record(name, output string) {
	output = strings.NewReplacer(tr.names...).Replace(output)
	output = instant.ReplaceAllStringFunc(output, tr.shownTime)
	output = id.ReplaceAllStringFunc(output, tr.shownID)
	tr.outputs[name] += version.ReplaceAllString(output, "${1}v1.2.3,")
}

func (tr *transcript) shownTime(text string) string {
	printed, err := time.Parse(time.RFC3339Nano, text)
	must(tr.t, err)
	for _, s := range slices.Backward(tr.steps) {
		if printed.Before(s.began) {
			continue
		}
		if strings.Contains(text, ".") {
			return s.shown.Add(204817 * time.Microsecond).Format(time.RFC3339Nano)
		}
		return s.shown.Format(time.RFC3339)
	}
	return text
}

func (tr *transcript) shownID(id string) string {
	if !slices.Contains(tr.ids, id) {
		tr.ids = append(tr.ids, id)
	}
	return fmt.Sprintf("%.16x", sha256.Sum256(fmt.Append(nil, slices.Index(tr.ids, id))))
}

// command records an idemesh command line and what it prints, which it returns as it was.
func (tr *transcript) command(name string, region *meshtest.Region, args ...string) string {
	tr.t.Helper()
	stdout, stderr, err := region.TryCommand(args...)
	if err != nil {
		tr.t.Fatalf("idemesh %v: %v\n%s%s", args, err, stdout, stderr)
	}
	line := "$ idemesh"
	for _, arg := range args {
		if strings.Contains(arg, " ") {
			arg = `"` + arg + `"`
		}
		line += " " + arg
	}
	tr.record(name, line+"\n"+stdout+stderr)
	return stdout
}

// rows records what each region's table holds for a key.
func (tr *transcript) rows(name, key string, regions ...*meshtest.Region) {
	const layout = "%-9s%-10s%-12s%-13s%-13s%s\n"
	tr.record(name, fmt.Sprintf(layout, "REGION", "key", "created_at", "finished_at", "status_code", "charge_id"))
	for _, region := range regions {
		cells := []any{region.Name}
		for _, value := range pgtest.Value[[]string](region.DB, `
			SELECT array_replace(ARRAY[key, to_char(created_at AT TIME ZONE 'UTC', 'HH24:MI:SS'),
				to_char(finished_at AT TIME ZONE 'UTC', 'HH24:MI:SS'), status_code::text, charge_id], NULL, 'NULL')
			FROM payment_keys WHERE key = $1`, key) {
			cells = append(cells, value)
		}
		tr.record(name, fmt.Sprintf(layout, cells...))
	}
}

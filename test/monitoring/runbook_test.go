package monitoring

import (
	"crypto/rand"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
)

var shellBlock = regexp.MustCompile("(?s)```sh\n(.*?)```")

// runRunbook runs each block of commands in the demo's first region, with a new held item as $ID.
func runRunbook(t *testing.T, printed addresses) {
	blocks := shellBlock.FindAllStringSubmatch(read(t, root+"docs/runbook.md"), -1)
	if len(blocks) == 0 {
		t.Fatal("the runbook has no commands")
	}
	for _, block := range blocks {
		id, judged := printed.addItem(t, "held")
		printed.shell(t, block[1], "ID="+id, "JUDGED_AT="+judged.UTC().Format(time.RFC3339Nano))
	}
}

// addItem puts a compensation into the queue of the demo's first region.
func (printed addresses) addItem(t *testing.T, state string) (id string, judged time.Time) {
	conn, err := pgx.Connect(t.Context(), printed["database"][0])
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close(t.Context())
	id = rand.Text()
	err = conn.QueryRow(t.Context(), `
		INSERT INTO idemesh.compensations (id, kind, state, reason, key, key_parts, loser, keep_until)
		VALUES ($1, 'in_doubt', $2, 'lease_expired', '{}', ARRAY['shop', 'payment', $1], '{"region": "us-east", "row": {}}', 0)
		RETURNING greatest(judged_at, state_since)`, id, state).Scan(&judged)
	if err != nil {
		t.Fatal(err)
	}
	return id, judged
}

// shell runs commands with the runbook's variables, and agrees to what they ask.
func (printed addresses) shell(t *testing.T, commands string, variables ...string) {
	cmd := exec.CommandContext(t.Context(), "sh", "-euc", commands)
	cmd.Env = slices.Concat(os.Environ(), variables, []string{
		"PATH=" + filepath.Dir(meshtest.Binary(t)) + ":" + os.Getenv("PATH"), "IDEMESH_CONFIG=" + printed["config"][0], "IDEMESH_REGION=",
		"DATABASE=" + printed["database"][0], "AGENT=" + printed["agent"][0], "PEER=ap-south", "TARGET=us-east",
	})
	cmd.Stdin = strings.NewReader("y\n")
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("%s%v\n%s", commands, err, out)
	}
}

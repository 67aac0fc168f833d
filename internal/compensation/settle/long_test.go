//go:build long

package settle_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/compensation/settle"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

var peakLine = regexp.MustCompile(`VmHWM:\s*(\d+) kB`)

// Every effect has its row, but for one in a thousand.
func TestAMillionEffectsAreReconciledLong(t *testing.T) {
	const few, many, perPage = 100_000, 1_000_000, 1000
	s := start(t, meshtest.Options{})
	s.B.Stop()
	created := time.Now()
	var filled int
	measure := func(effects int) time.Duration {
		for ; filled < effects; filled += few {
			s.A.DB.Exec(pgtest.App, `INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, state, status_code, response)
				SELECT 'shop', 'pay', n, 'h', 'completed', 201, jsonb_build_object('charge', 'ch' || n) FROM generate_series($1::int, $2::int) n WHERE n % 1000 > 0`, filled, filled+few-1)
		}
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Minute)
		defer cancel()
		written := time.Now().UnixMicro()
		must(t, wait.Until(ctx, func() error {
			if clock := pgtest.Value[int64](s.A.DB, "SELECT clock FROM idemesh.capture"); clock < written {
				return fmt.Errorf("capture is at %d", clock)
			}
			return nil
		}))
		s.ripen()

		command := exec.CommandContext(ctx, meshtest.Binary(t), "reconcile", "--since", "1h", "--json")
		command.Env = append(command.Environ(), "IDEMESH_CONFIG="+s.A.ConfigFile(), "IDEMESH_REGION=")
		var stdout, stderr strings.Builder
		command.Stdout, command.Stderr = &stdout, &stderr
		began := time.Now()
		pid, peak := make(chan int, 1), make(chan int, 1)
		s.on(between, "", func(w http.ResponseWriter, c call) bool {
			first, _ := strconv.Atoi(c.Data.Cursor)
			page := struct {
				Effects []json.RawMessage `json:"effects"`
				Next    string            `json:"next"`
			}{Effects: []json.RawMessage{}}
			for n := first; n < min(first+perPage, effects); n++ {
				page.Effects = append(page.Effects, fmt.Appendf(nil, `{"id": "ch%d", "state": "succeeded", "created": %q, "amount": 500, "currency": "usd",
					"key": {"tenant_id": "shop", "scope": "pay", "key": "%[1]d"}}`, n, created.Format(time.RFC3339Nano)))
				page.Next = fmt.Sprint(n + 1)
			}
			if page.Next == "" { // The command has checked every effect, and still runs.
				status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", <-pid))
				kilobytes := 0
				if found := peakLine.FindSubmatch(status); found != nil {
					kilobytes, _ = strconv.Atoi(string(found[1]))
				}
				peak <- kilobytes >> 10
			}
			reply(w, page)
			return true
		})
		must(t, command.Start())
		pid <- command.Process.Pid
		if err := command.Wait(); err != nil {
			t.Fatalf("%v: %s", err, &stderr)
		}
		took, megabytes := time.Since(began), <-peak
		var done settle.Progress
		must(t, json.Unmarshal([]byte(stdout.String()), &done))
		equal(t, "read and questioned", fmt.Sprint(done.Effects, done.Questioned), fmt.Sprint(effects, effects/1000))
		t.Logf("%d effects: %v, of which %v on the command's processor, and %d MB", effects, took, command.ProcessState.UserTime()+command.ProcessState.SystemTime(), megabytes)
		if megabytes == 0 || megabytes >= 150 {
			t.Error("the peak must be known, and under 150 MB")
		}
		return took
	}
	if small, large := measure(few), measure(many); large > 2*many/few*small {
		t.Error("each effect takes over twice as long among ten times as many")
	}
}

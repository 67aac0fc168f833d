package ledger

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

const agentVariable = "IDEMESH_TEST_LEDGER"

// TestMain is also the process that the tests below kill and measure.
func TestMain(m *testing.M) {
	url := os.Getenv(agentVariable)
	if url == "" {
		os.Exit(m.Run())
	}
	ctx := context.Background()
	w, err := Open(ctx, Options{URL: url, Region: "a", Lease: time.Hour, Committed: func(Commit) {}, Logger: slog.Default()})
	for err == nil {
		err = w.Step(ctx)
	}
	fmt.Fprintln(os.Stderr, err)
	os.Exit(1)
}

// runAgent runs a writer in a process of its own until some SQL is true. It kills it then, and returns its peak memory in MB.
func runAgent(r *region, until string, patience time.Duration) int {
	r.t.Helper()
	agent := exec.CommandContext(r.t.Context(), os.Args[0])
	agent.Env, agent.Stderr = append(os.Environ(), agentVariable+"="+r.options.URL), os.Stderr
	r.must(agent.Start())
	defer agent.Wait()         //nolint:errcheck // It is killed.
	defer agent.Process.Kill() //nolint:errcheck // It may have failed.
	ctx, cancel := context.WithTimeout(r.t.Context(), patience)
	defer cancel()
	r.must(wait.Until(ctx, func() error {
		if !pgtest.Value[bool](r.db, until) {
			return fmt.Errorf("still false: %s", until)
		}
		return nil
	}))
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", agent.Process.Pid))
	r.must(err)
	peak, err := strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]))
	r.must(err)
	return peak >> 10
}

// keepWriting is an application that fails if any write waits for a lock. stop returns how many it made.
func keepWriting(r *region, rows int) (stop func() int) {
	conn, random := r.db.Connect(pgtest.App), rand.New(rand.NewPCG(1, 2))
	stopping, writes := make(chan struct{}), make(chan int)
	go func() {
		n := 0
		defer func() { writes <- n }()
		for ; ; n++ {
			old := fmt.Sprintf("old %07d", random.IntN(rows))
			sql := []string{claim(fmt.Sprint("new ", n)), complete(fmt.Sprint("new ", n-1), fmt.Sprint("py_", n)), remove(old), fmt.Sprintf("UPDATE keys SET body = 'edit %d' WHERE key = '%s'", n, old)}[n%4]
			if _, err := conn.Exec(context.Background(), "SET lock_timeout = 1; "+sql); err != nil {
				r.t.Errorf("%s: %v", sql, err)
				return
			}
			select {
			case <-stopping:
				return
			case <-time.After(2 * time.Millisecond): // The pace of the load.
			}
		}
	}()
	return func() int {
		close(stopping)
		return <-writes
	}
}

func adoptUnderWrites(t *testing.T, rows int, patience time.Duration) {
	db := pgtest.NewOn(t, pgtest.NewServer(t, pgserver.Options{}))
	a := install(t, db, "a", surrogateTable+fmt.Sprintf(` WITH (autovacuum_enabled = false); INSERT INTO keys (key, state, charge, body)
		SELECT 'old ' || lpad(n::text, 7, '0'), 'completed', 'ch_' || n, repeat(md5(n::text), 8) FROM generate_series(0, %d - 1) n`, rows))
	stop, began := keepWriting(a, rows), time.Now()
	first := runAgent(a, fmt.Sprintf("SELECT coalesce(scan = 'rows' AND scan_after > 'old %07d', false) FROM idemesh.tables", rows/2), patience)
	halfway := pgtest.Value[int](db, "SELECT seq FROM idemesh.capture")
	if pgtest.Value[bool](db, "SELECT gap = 'closed' FROM idemesh.tables") {
		t.Fatal("the scan had ended before the kill")
	}
	second := runAgent(a, "SELECT gap = 'closed' FROM idemesh.tables", patience)
	t.Logf("%d rows in %s under %d writes, killed after %d entries; the two processes peaked at %d and %d MB", rows, time.Since(began).Round(time.Second), stop(), halfway, first, second)
	if max(first, second) >= 150 {
		t.Error("that is not under 150 MB")
	}

	a.open()
	a.catchUp()
	compared := 0
	for after := []byte(nil); ; {
		seen, err := a.writer.lookAfter(t.Context(), a.writer.tables[0], after, 1000, 0)
		if a.must(err); len(seen.keys) == 0 {
			break
		}
		s := a.writer.newStep()
		_, err = s.load(t.Context(), seen.keys, len(seen.keys))
		a.must(err)
		for _, r := range s.order {
			if row := seen.rows[r.Key]; !r.Uncontested() || !r.table.rules.Holds(r.Entry, row) || value(r.Table.Shown.Row, "body") != value(row, "body") {
				t.Fatalf("of key %s the ledger has %q", r.Key, history(r.Entry))
			}
		}
		compared, after = compared+len(seen.keys), []byte(seen.keys[len(seen.keys)-1])
	}
	if shown := pgtest.Value[int](db, "SELECT count(*) FROM idemesh.ledger WHERE row_id IS NOT NULL"); shown != compared {
		t.Errorf("the table has %d rows, and the ledger %d", compared, shown)
	}
}

func TestALiveTableIsAdoptedThoughTheAgentIsKilledSlow(t *testing.T) {
	adoptUnderWrites(t, 60_000, wait.Patience)
}

func TestLargeRowsAreReadInSmallBatchesSlow(t *testing.T) {
	db := pgtest.NewOn(t, pgtest.NewServer(t, pgserver.Options{}))
	a := install(t, db, "a", plainTable+"; INSERT INTO keys (key, body) SELECT n, repeat(md5(n::text), 32768) FROM generate_series(1, 100) n")
	scanned := runAgent(a, "SELECT count(*) = 100 FROM idemesh.ledger", wait.Patience)
	// The first of these names no large value, and the second changes them all.
	a.app("UPDATE keys SET state = 'completed'", "UPDATE keys SET body = body || 'x'", "DELETE FROM keys")
	end := pgtest.Value[int64](db, "UPDATE idemesh.marks SET mark = pg_current_wal_insert_lsn() - '0/0' RETURNING mark")
	captured := runAgent(a, fmt.Sprintf("SELECT passed >= %d FROM idemesh.capture", end), 3*wait.Patience)
	t.Logf("100 rows of 1 MB: the scan peaked at %d MB, and capture at %d MB", scanned, captured)
	if max(scanned, captured) >= 100 {
		t.Error("that is as much as all the rows")
	}
}

package faults

import (
	"context"
	"fmt"
	"hash/crc32"
	"os"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestLargeTransactionAndPurgeSurviveAKill(t *testing.T) {
	t.Parallel()
	largeTransaction(t, 12_000)
}

func TestKilledResyncGoesOnWhereItWas(t *testing.T) {
	t.Parallel()
	killedResync(t, 12_000)
}

var peakLine = regexp.MustCompile(`VmHWM:\s*(\d+) kB`)

// checkMemory holds an agent to its limit, where the system says what it has used.
func checkMemory(t *testing.T, r *region, during string) {
	t.Helper()
	status, _ := os.ReadFile("/proc/" + strconv.Itoa(r.Process().Pid) + "/status")
	if found := peakLine.FindSubmatch(status); found != nil {
		kilobytes, _ := strconv.Atoi(string(found[1]))
		if t.Logf("peak memory of %s during %s: %d MB", r.Name, during, kilobytes>>10); kilobytes > 150<<10 {
			t.Errorf("that is over 150 MB")
		}
	}
}

// stopAt makes a region's merges, and with them its capture, wait at a key until release is called.
func stopAt(t *testing.T, r *region, key string) (reached, release func()) {
	gate, lock := r.DB.Connect(pgtest.Owner), crc32.ChecksumIEEE([]byte(key))
	_, err := gate.Exec(t.Context(), fmt.Sprintf(`
		SELECT pg_advisory_lock(%d);
		CREATE FUNCTION gate%[1]d() RETURNS trigger LANGUAGE plpgsql SET lock_timeout = 0 AS 'BEGIN PERFORM pg_advisory_xact_lock(%[1]d); RETURN NEW; END';
		CREATE TRIGGER gate%[1]d BEFORE INSERT ON idempotency_keys FOR EACH ROW WHEN (NEW.key = '%s') EXECUTE FUNCTION gate%[1]d()`, lock, key))
	must(t, err)
	reached = func() {
		patiently(t, r, fmt.Sprint("pg_locks WHERE locktype = 'advisory' AND NOT granted AND objid = ", lock), 1)
	}
	return reached, func() { must(t, gate.Close(t.Context())) }
}

// awaitStall waits until a region's capture has stood still for some seconds.
func awaitStall(t *testing.T, r *region, seconds float64) {
	t.Helper()
	from := statusOf(t, r).Capture.BehindSeconds
	wait.For(t, "capture to stand still", func() bool { return statusOf(t, r).Capture.BehindSeconds > from+seconds })
}

// patiently waits for a count for as long as the test may run, without keeping the server busy.
func patiently(t *testing.T, r *region, from string, want int) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 30*wait.Patience)
	defer cancel()
	for start := time.Now(); count(r, from) != want; {
		select {
		case <-ctx.Done():
			t.Fatalf("%s has %d of %s, want %d", r.Name, count(r, from), from, want)
		case <-time.After(20*time.Millisecond + time.Since(start)/10):
		}
	}
}

func largeTransaction(t *testing.T, size int) {
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true, Processes: true})
	reached, release := stopAt(t, m.B, "k-"+strconv.Itoa(size*3/4))
	complete(m.A, "k", size)
	reached()
	if applied := rows(m.B); applied == 0 || applied == size {
		t.Fatalf("%d of %d rows are applied halfway", applied, size)
	}
	checkMemory(t, m.B, "a large transaction")
	m.B.Kill()
	release()
	m.B.Start()
	patiently(t, m.B, "idempotency_keys", size)
	checkMemory(t, m.B, "the catch-up after it")

	// Deleting rows before their time is the purge that has to be replicated.
	purge, err := m.A.DB.Connect(pgtest.App).Begin(t.Context())
	must(t, err)
	_, err = purge.Exec(t.Context(), "DELETE FROM idempotency_keys WHERE key <> 'k-1'")
	must(t, err)
	var ours int
	must(t, purge.QueryRow(t.Context(), `SELECT count(*) FROM pg_locks l LEFT JOIN pg_class c ON c.oid = relation
		WHERE pid = pg_backend_pid() AND (locktype = 'advisory' OR relnamespace = 'idemesh'::regnamespace)`).Scan(&ours))
	expect(t, "locks that the application takes for idemesh", ours, 0)
	must(t, purge.Commit(t.Context()))
	patiently(t, m.B, fmt.Sprint("(SELECT FROM idempotency_keys HAVING count(*) < ", size, ") begun"), 1)
	m.B.Kill()
	m.B.Start()
	patiently(t, m.B, "idempotency_keys", 1)
	checkMemory(t, m.B, "a large purge")
	checkMemory(t, m.A, "a large purge")
	expect(t, "rows in a", rows(m.A), 1)
	expect(t, "items", items(m.A, m.B), 0)
}

func killedResync(t *testing.T, size int) {
	m := meshtest.New(t, meshtest.Options{Regions: 2, Dedicated: true, Processes: true, DDL: `CREATE TABLE idempotency_keys (
		tenant_id text, scope text, key text, request_hash text, response jsonb, status_code int,
		state text, expires_at timestamptz DEFAULT now() + interval '1 day', PRIMARY KEY (tenant_id, scope, key))`})
	complete(m.A, "k", size)
	m.A.Migrate()
	m.B.Migrate()
	m.A.Start()
	patiently(t, m.A, "idemesh.tables WHERE gap = 'closed' AND scan = 'done' AND shape <> ''", 1)
	slowed, hurry := stopAt(t, m.B, "k-2")
	reached, release := stopAt(t, m.B, "k-9")
	m.B.Start()
	// The position is saved once a second.
	slowed()
	awaitStall(t, m.B, 1)
	hurry()
	reached()
	progress := view(t, m.B, m.A)
	if progress.State != "resyncing" || progress.ResyncRows == 0 || progress.ResyncRows > int64(rows(m.B)) {
		t.Fatalf("with %d rows copied, status says %+v", rows(m.B), progress)
	}
	checkMemory(t, m.B, "a resync")
	m.B.Kill()
	release()
	m.B.Start()
	patiently(t, m.B, "idemesh.peers WHERE resync IS NULL", 1)
	checkMemory(t, m.B, "the rest of it")
	expect(t, "rows", rows(m.B), size)
	expect(t, "rows read after the kill", int64(m.B.Metric("idemesh_applied_changes_total")), int64(size)-progress.ResyncRows)
	expect(t, "resyncs", resyncs(m.B, m.A), 1)
}

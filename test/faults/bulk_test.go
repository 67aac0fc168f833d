package faults

import (
	"context"
	"os"
	"regexp"
	"strconv"
	"strings"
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

// stopAt makes a region's merges wait at a key, until release is called.
func stopAt(t *testing.T, r *region, key string) (reached, release func()) {
	gate := r.DB.Connect(pgtest.Owner)
	_, err := gate.Exec(t.Context(), `
		SELECT pg_advisory_lock(7);
		CREATE FUNCTION gate() RETURNS trigger LANGUAGE plpgsql SET lock_timeout = 0 AS 'BEGIN PERFORM pg_advisory_xact_lock(7); RETURN NEW; END';
		CREATE TRIGGER gate BEFORE INSERT ON idempotency_keys FOR EACH ROW WHEN (NEW.key = '`+key+`') EXECUTE FUNCTION gate()`)
	must(t, err)
	reached = func() { patiently(t, r, "pg_locks WHERE locktype = 'advisory' AND objid = 7 AND NOT granted", 1) }
	return reached, func() { must(t, gate.Close(t.Context())) }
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
	m.A.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE key <> 'k-1'")
	patiently(t, m.B, "(SELECT FROM idemesh.executions LIMIT 1) e", 1)
	m.B.Kill()
	m.B.Start()
	patiently(t, m.B, "idempotency_keys", 1)
	checkMemory(t, m.B, "a large purge")
	checkMemory(t, m.A, "a large purge")
	expect(t, "rows in a", rows(m.A), 1)
	expect(t, "items", count(m.A, "idemesh.compensations")+count(m.B, "idemesh.compensations"), 0)
}

func killedResync(t *testing.T, size int) {
	m := meshtest.New(t, meshtest.Options{Regions: 2, Dedicated: true, Processes: true, DDL: `CREATE TABLE idempotency_keys (
		tenant_id text, scope text, key text, request_hash text, response jsonb, status_code int,
		state text, expires_at timestamptz DEFAULT now() + interval '1 day', PRIMARY KEY (tenant_id, scope, key))`})
	complete(m.A, "k", size)
	m.A.Migrate()
	m.B.Migrate()
	reached, release := stopAt(t, m.B, "k-8")
	m.B.Start()
	reached()
	progress := view(t, m.B, m.A)
	if progress.State != "resyncing" || progress.ResyncRows == 0 || progress.ResyncRows != int64(rows(m.B)) {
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

// A scan that has long met only new keys stops looking them up.
func TestRivalsFarIntoAScanAreStillJudged(t *testing.T) {
	t.Parallel()
	const size = 30_000
	m := meshtest.New(t, meshtest.Options{Regions: 2, Dedicated: true})
	m.A.Migrate()
	m.B.Migrate()
	const run = "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, state, status_code) VALUES ('t', 's', $1, 'h', 'completed', 201)"
	m.B.DB.Exec(pgtest.App, run, "k-2")
	complete(m.A, "k", size)
	m.B.DB.Exec(pgtest.App, run, "k-8")
	m.B.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE key = 'k-8'")
	// Only the scan's own merge may put the key right.
	m.B.DB.Exec(pgtest.Owner, "DELETE FROM idemesh.revisits")
	m.B.Start()
	patiently(t, m.B, "idemesh.peers WHERE lineage IS NOT NULL AND resync IS NULL", 1)

	expect(t, "wrong guesses in the server's log", strings.Count(m.B.DB.Server.Log(), "duplicate key value"), 1)
	expect(t, "rows", rows(m.B), size-1)
	expect(t, "the later completion", count(m.B, "idempotency_keys WHERE key = 'k-2' AND idemesh_origin = 'a'"), 1)
	expect(t, "rows that a deleted completion beat", count(m.B, "idempotency_keys WHERE key = 'k-8'"), 0)
	expect(t, "conflicts", count(m.B, "idemesh.conflicts"), 2)
	expect(t, "duplicates", count(m.B, "idemesh.compensations WHERE kind = 'duplicate' AND key ->> 'key' = 'k-2'"), 1)
}

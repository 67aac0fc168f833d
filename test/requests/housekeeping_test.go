package requests

import (
	"net/http"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func eager(c *config.Config) {
	c.Housekeeping.Every, c.Lease, c.Housekeeping.OrphanAfter = 20*time.Millisecond, time.Second, time.Second
	c.Housekeeping.Orphans = config.OrphansFail
}

func insert(r *meshtest.Region, prefix, state string, count int, life string) {
	r.DB.Exec(pgtest.App, `INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, state, expires_at)
		SELECT 'acme', 'pay', $1::text || n, 'h', $2, clock_timestamp() + $4::text::interval FROM generate_series(1, $3::int) n`, prefix, state, count, life)
}

func count(r *meshtest.Region, prefix string) func() int {
	return func() int {
		return pgtest.Value[int](r.DB, "SELECT count(*) FROM idempotency_keys WHERE starts_with(key, $1)", prefix)
	}
}

func TestPurgeWaitsForEveryPeerAndOrphansAreFailed(t *testing.T) {
	t.Parallel()
	w := start(t, gateway, meshtest.Options{Regions: 2, Configure: eager})
	w.app.On("lost", func(http.ResponseWriter, *http.Request, int) { panic(http.ErrAbortHandler) })
	request{Key: "lost"}.Expect(t, w.A, "502 upstream-unanswered")
	w.CutFeeds()
	insert(w.A, "expired", "completed", 1200, "1ms")
	insert(w.A, "live", "completed", 3, "1h")
	insert(w.A, "orphan", "pending", 1, "1h")
	// By then the purge has had dozens of rounds.
	wait.Equal(t, "the orphan", "failed", func() string { return state(w.A, "orphan1") })
	equal(t, "expired rows while the peer is cut off", count(w.A, "expired")(), 1200)
	awaitItems(t, w.A, "orphan1", "in_doubt held lease_expired")

	w.Heal()
	wait.Equal(t, "expired rows", 0, count(w.A, "expired"))
	wait.Equal(t, "the purge's count", 1200, func() float64 { return w.A.Metric("idemesh_purged_keys_total") })
	w.Converge()
	equal(t, "live rows", count(w.B, "live")(), 3)
	equal(t, "the lost run's state and items", state(w.A, "lost")+" "+items(w.A, "lost")+items(w.B, "lost"), "failed in_doubt held no_answer")
	request{Key: "lost"}.Expect(t, w.B, "500 in-doubt")
}

func TestHousekeepingOfAnAdoptedTableIsOptIn(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Configure: func(c *config.Config) {
		eager(c)
		if c.Region == "a" {
			c.Housekeeping.Enabled, c.Housekeeping.Orphans = new(true), config.OrphansDelete
		}
	}, DDL: `CREATE TABLE idempotency_keys (tenant_id text, scope text, key text, request_hash text, state text, expires_at timestamptz,
				PRIMARY KEY (tenant_id, scope, key)) PARTITION BY HASH (key);
			CREATE TABLE p0 PARTITION OF idempotency_keys FOR VALUES WITH (MODULUS 2, REMAINDER 0);
			CREATE TABLE p1 PARTITION OF idempotency_keys FOR VALUES WITH (MODULUS 2, REMAINDER 1);
			INSERT INTO idempotency_keys SELECT 'acme', 'pay', (ARRAY['old', 'live'])[n % 2 + 1] || n, 'h', 'completed',
				(ARRAY['2001-01-01', 'infinity'])[n % 2 + 1]::timestamptz FROM generate_series(1, 40) n;
			CREATE TABLE receipts (tenant_id text, scope text, key text, FOREIGN KEY (tenant_id, scope, key) REFERENCES idempotency_keys);
			INSERT INTO receipts VALUES ('acme', 'pay', 'old2')`})
	insert(m.B, "theirs", "pending", 1, "1h")
	m.CatchUp()
	insert(m.A, "ours", "pending", 1, "1h")
	wait.Equal(t, "A's orphans", 0, count(m.A, "ours"))
	wait.Equal(t, "A's old rows, of which a foreign key holds one", 1, count(m.A, "old"))
	equal(t, "A's live rows", count(m.A, "live")(), 20)
	equal(t, "B's old rows", count(m.B, "old")(), 20)
	equal(t, "B's pending row, in both", state(m.A, "theirs1")+" "+state(m.B, "theirs1"), "pending pending")
}

package remove_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/ops/remove"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func insert(r *meshtest.Region, state string, keys ...string) {
	r.DB.Exec(pgtest.App, `INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, state, response)
		SELECT 't', 's', unnest($1::text[]), '', $2, to_jsonb($3::text)`, keys, state, r.Name)
}

// race has each region claim and complete the keys, so that the first one loses.
func race(loser, winner *meshtest.Region, keys ...string) {
	for _, r := range []*meshtest.Region{loser, winner} {
		insert(r, "pending", keys...)
		r.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET state = 'completed' WHERE key = ANY ($1)", keys)
	}
}

func expect(t *testing.T, r *meshtest.Region, query, want string) {
	t.Helper()
	if got := strings.Join(pgtest.Column[string](r.DB, query), ", "); got != want {
		t.Errorf("in %s, %s\ngives %q, want %q", r.Name, query, got, want)
	}
}

const (
	items = "SELECT concat_ws(' ', key ->> 'key', kind, state, reason) FROM idemesh.compensations ORDER BY 1"
	keys  = "SELECT key FROM idempotency_keys ORDER BY 1"
	known = "SELECT region FROM idemesh.peers UNION SELECT region FROM idemesh.readers ORDER BY 1"
)

func removeRegion(t *testing.T, in *meshtest.Region, region string) (removal *remove.Removal) {
	t.Helper()
	if err := json.Unmarshal([]byte(in.Command("region", "remove", region, "--yes", "--json")), &removal); err != nil {
		t.Fatal(err)
	}
	return removal
}

func TestRemovedRegionHandsOnItsLastRowsAndWhatItOwesSlow(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{})
	m.Cut()
	insert(m.C, "completed", "owed", "refunded")
	insert(m.A, "completed", "owed", "refunded")
	m.Heal()
	m.Converge()
	wait.Equal(t, "the items of c", 2, func() int { return pgtest.Value[int](m.C.DB, "SELECT count(*) FROM idemesh.compensations") })
	m.C.DB.Exec(pgtest.Agent, "UPDATE idemesh.compensations SET state = 'done' WHERE key ->> 'key' = 'refunded'")
	// An item whose executions have expired and been forgotten.
	m.C.DB.Exec(pgtest.Agent, `INSERT INTO idemesh.compensations (id, kind, state, reason, key, key_parts, loser, keep_until)
		VALUES ('old', 'duplicate', 'dead', 'plain', '{"key": "forgotten"}', '{t,s,forgotten}', '{"region": "c"}', 0)`)
	m.C.DB.Exec(pgtest.Agent, `INSERT INTO idemesh.compensations (id, kind, state, reason, key, key_parts, loser, keep_until, later_verdict, overturned)
		VALUES ('wrong', 'duplicate', 'done', 'plain', '{"key": "wrong"}', '{t,s,wrong}', '{"region": "c"}', 0, 'withdrawn', true)`)
	// The last rows can reach a only through b.
	m.Path(m.A, m.C).Feed.Cut()
	insert(m.C, "completed", "last")
	insert(m.C, "pending", "running", "released")
	m.C.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE key = 'released'")

	if _, stderr, err := m.A.TryCommand("region", "remove", "c"); err == nil || !strings.Contains(stderr, "--yes") {
		t.Fatalf("without an answer: %v, %s", err, stderr)
	}
	expect(t, m.A, known, "b, c")
	for range 2 {
		if removal := removeRegion(t, m.A, "c"); !removal.Reached || removal.Held != 3 || fmt.Sprint(removal.RemovedFrom) != "[a b]" {
			t.Errorf("got %+v", removal)
		}
		expect(t, m.A, items, "forgotten duplicate held region_removed, owed duplicate held region_removed, running in_doubt held region_removed, wrong duplicate done plain")
	}
	expect(t, m.A, "SELECT id || ' ' || later_verdict FROM idemesh.compensations WHERE overturned", "wrong withdrawn")
	const id = "SELECT id FROM idemesh.compensations WHERE key ->> 'key' = 'owed'"
	expect(t, m.A, id, pgtest.Value[string](m.C.DB, id))
	expect(t, m.B, items, "")
	expect(t, m.B, keys, "last, owed, refunded, running")
	for r, other := range map[*meshtest.Region]string{m.A: "b", m.B: "a"} {
		expect(t, r, known, other)
	}

	// The agents go on without a restart.
	removed := time.Now().UnixMicro()
	insert(m.B, "completed", "later")
	m.Converge(m.A, m.B)
	wait.For(t, "the horizon to move", func() bool { return pgtest.Value[int64](m.A.DB, "SELECT idemesh.horizon()") > removed })
}

func TestLostRegionIsRemovedAndDeliveryStopsWaitingForItSlow(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Mapping: keytable.Mapping{Effect: "response"}})
	m.Cut()
	insert(m.C, "completed", "beaten")
	insert(m.C, "pending", "running")
	insert(m.A, "completed", "beaten")
	insert(m.B, "completed", "running")
	race(m.A, m.B, "between")
	// Only b hears c's last writes.
	if err := m.Path(m.B, m.C).Heal(); err != nil {
		t.Fatal(err)
	}
	m.B.Hear(m.C)
	m.Isolate(m.C)
	m.C.Stop()

	if _, stderr, err := m.A.TryCommand("region", "remove", "c", "--yes"); err == nil || !strings.Contains(stderr, "b could not be reached") {
		t.Fatalf("with b away: %v, %s", err, stderr)
	}
	m.Heal()
	m.Isolate(m.C)
	if removal := removeRegion(t, m.A, "c"); removal.Reached || removal.Held != 2 {
		t.Errorf("got %+v", removal)
	}
	expect(t, m.A, items, "beaten duplicate held region_removed, between duplicate queued plain, running in_doubt held region_removed")

	for _, r := range []*meshtest.Region{m.A, m.B} {
		r.Stop()
		delete(r.Config.Regions, "c")
		r.Start()
	}
	wait.For(t, "a's own item to go out", func() bool { return m.A.DB.Exec(pgtest.Agent, "SELECT FROM idemesh.claim_compensation()") == 1 })
	// No handler of this region is in doubt, so the inherited item protects no row.
	m.A.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE key = 'running'")
	m.Converge(m.A, m.B)
	expect(t, m.B, keys, "beaten, between")
	if removal := removeRegion(t, m.A, "c"); !removal.Known || removal.Held != 2 {
		t.Errorf("repeated without c in the configuration: %+v", removal)
	}
	if removeRegion(t, m.A, "cc").Known {
		t.Error("a misspelt region is known")
	}
}

// The steps are those of docs/how-to/operations.md.
func TestRegionJoinsARunningMeshByTheDocumentedStepsSlow(t *testing.T) {
	t.Parallel()
	newcomer := map[string]config.Region{}
	m := meshtest.New(t, meshtest.Options{Configure: func(c *config.Config) {
		if c.Lease = time.Minute; c.Region != "c" {
			newcomer[c.Region] = c.Regions["c"]
			delete(c.Regions, "c")
		}
	}})
	founders := []*meshtest.Region{m.A, m.B}
	for _, r := range founders {
		r.Migrate()
		r.Start()
	}
	insert(m.A, "completed", "before")

	m.C.Command("migrate", "--database", m.C.DB.URL(pgtest.Owner))
	m.C.Start()
	for _, r := range founders {
		insert(r, "completed", "during-"+r.Name)
		r.Stop()
		r.Config.Regions["c"] = newcomer[r.Name]
		r.Start()
	}
	m.CatchUp()
	wait.NoError(t, "doctor to pass", func() error {
		_, _, err := m.C.TryCommand("doctor")
		return err
	})
	m.C.Command("verify")
	insert(m.C, "completed", "after")
	m.Converge()
	expect(t, m.C, keys, "after, before, during-a, during-b")
	expect(t, m.C, items, "")
}

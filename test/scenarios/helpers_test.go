package scenarios

import (
	"cmp"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

type (
	mesh   = meshtest.Mesh
	region = meshtest.Region
)

// No handler outlives the long lease, and none is waited for under the short one.
const (
	longLease  = time.Hour
	shortLease = time.Second
)

func lease(d time.Duration) func(*config.Config) {
	return func(c *config.Config) {
		// Markers follow the SLO, and every wait here is for a marker.
		c.Lease, c.LagSLO = d, 300*time.Millisecond
	}
}

// payments describes a mesh with the table that migrate creates.
func payments(regions int, d time.Duration) meshtest.Options {
	return meshtest.Options{Regions: regions, Mapping: keytable.Mapping{Effect: "response.charge"}, Configure: lease(d)}
}

// adopting describes two regions that already have a table.
func adopting(ddl string, mapping keytable.Mapping) meshtest.Options {
	return meshtest.Options{Regions: 2, DDL: ddl, Mapping: mapping, Configure: lease(longLease)}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expect[V comparable](t testing.TB, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func count(r *region, from string, args ...any) int {
	return pgtest.Value[int](r.DB, "SELECT count(*) FROM "+from, args...)
}

// text joins the values of a one-column query.
func text(r *region, query string, args ...any) string {
	return strings.Join(pgtest.Column[string](r.DB, query, args...), "; ")
}

// hearInTurn lets a region that was cut off hear all of one peer before anything of the next.
func hearInTurn(t testing.TB, m *mesh, r *region, peers ...*region) {
	t.Helper()
	for _, peer := range peers {
		if peer != r {
			must(t, m.Path(r, peer).Heal())
			r.Hear(peer)
		}
	}
}

func expectNoVerdicts(t testing.TB, m *mesh) {
	t.Helper()
	for _, r := range m.Regions {
		expect(t, "conflicts in "+r.Name, text(r, "SELECT kind || key::text FROM idemesh.conflicts"), "")
		expect(t, "compensations in "+r.Name, text(r, "SELECT kind || key::text FROM idemesh.compensations"), "")
	}
}

// key is one key of the payments table, as the application in one region writes it.
type key struct {
	*region
	name string
}

// everywhere is one key in each region.
type everywhere struct{ a, b, c key }

func keyIn(m *mesh, name string) everywhere {
	return everywhere{key{m.A, name}, key{m.B, name}, key{m.C, name}}
}

const (
	thisKey  = " WHERE (tenant_id, scope, key) = ('shop', 'pay', $1)"
	insertAs = `INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, state, status_code, response)
		VALUES ('shop', 'pay', $1, $2, $3, nullif($4::int, 0), $5)`
)

// result is how a run ended. Zero values stand for a 201 with a charge of the region's own.
type result struct {
	hash, charge string
	status       int
}

func (k key) response(charge string) string {
	if charge == "" {
		charge = "ch_" + k.Name
	}
	return fmt.Sprintf(`{"by": %q, "charge": %q}`, k.Name, charge)
}

func (k key) claim() {
	k.DB.Exec(pgtest.App, insertAs, k.name, "h", "pending", 0, fmt.Sprintf(`{"by": %q}`, k.Name))
}

func (k key) update(set string, args ...any) int64 {
	return k.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET "+set+thisKey, append([]any{k.name}, args...)...)
}

const completion = "state = 'completed', status_code = 201, response = $2"

func (k key) complete() { k.update(completion, k.response("")) }

func (k key) completeIfPending() int64 {
	return k.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET "+completion+thisKey+" AND state = 'pending'", k.name, k.response(""))
}

func (k key) fail() { k.update("state = 'failed'") }

func (k key) delete() { k.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys"+thisKey, k.name) }

// run is a whole execution, in two transactions.
func (k key) run() {
	k.claim()
	k.complete()
}

// store is run with another result.
func (k key) store(r result) {
	k.DB.Exec(pgtest.App, insertAs, k.name, cmp.Or(r.hash, "h"), "pending", 0, nil)
	k.update("state = 'completed', status_code = $2, response = $3", cmp.Or(r.status, 201), k.response(r.charge))
}

func (k key) expireNow() { k.update("expires_at = clock_timestamp()") }

// row is like "completed by a", or empty.
func (k key) row() string {
	return text(k.region, "SELECT state || ' by ' || (response->>'by') FROM idempotency_keys"+thisKey, k.name)
}

// owed is like "duplicate queued plain: a lost to b", leaving out what was withdrawn.
func (k key) owed() string {
	return text(k.region, `
		SELECT format('%s %s %s: %s lost to %s', kind, state, reason, loser->'row'->'response'->>'by', coalesce(winner->'row'->'response'->>'by', 'nobody'))
		FROM idemesh.compensations WHERE key->>'key' = $1 AND reason <> 'withdrawn' ORDER BY seq`, k.name)
}

func (k key) conflicts() string {
	return text(k.region, "SELECT kind FROM idemesh.conflicts WHERE key->>'key' = $1 ORDER BY loser->>'region'", k.name)
}

// ending is what every region shows of a key, and what each owes for it.
type ending struct {
	row, conflicts string
	a, b, c        string
}

func (e ending) check(t *testing.T, m *mesh, name string) {
	t.Helper()
	for i, r := range m.Regions {
		k := key{r, name}
		expect(t, "the row in "+r.Name, k.row(), e.row)
		expect(t, "the conflicts in "+r.Name, k.conflicts(), e.conflicts)
		expect(t, "owed by "+r.Name, k.owed(), []string{e.a, e.b, e.c}[i])
	}
}

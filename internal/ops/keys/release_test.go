package keys_test

import (
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/ops/keys"
	"github.com/idemesh/idemesh/internal/request/keyhistory"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

const claim = "INSERT INTO idempotency_keys VALUES ('t', 's', $1, 'h')"

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// survey looks at a key from a region, as a command with this lease would.
func survey(t *testing.T, r *meshtest.Region, lease time.Duration, key string) *keys.Survey {
	t.Helper()
	pool, err := db.Connect(t.Context(), r.Config.Local().Database)
	must(t, err)
	t.Cleanup(pool.Close)
	store, err := ledger.OpenStore(t.Context(), pool, ledger.StoreOptions{Region: r.Name, Lease: lease})
	must(t, err)
	node, err := peer.FromConfig(r.Config)
	must(t, err)
	t.Cleanup(node.Close)
	s, err := keys.Operator{Reader: keyhistory.Reader{Store: store, Node: node, Peers: r.Config.Peers()}}.Survey(t.Context(), "default", []string{"t", "s", key})
	must(t, err)
	return s
}

func expectRefusal(t *testing.T, err error, want string) {
	t.Helper()
	if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

func has(r *meshtest.Region, key string) bool {
	return pgtest.Value[bool](r.DB, "SELECT EXISTS (SELECT FROM idempotency_keys WHERE key = $1)", key)
}

func TestReleaseYieldsToAWriteSinceTheSurveySlow(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2})
	const renew, changed = "UPDATE idempotency_keys SET request_hash = request_hash", "has just changed"
	cases := []struct {
		key   string
		in    *meshtest.Region
		write string
		force bool
		want  string
	}{
		{"copy completes", m.B, "UPDATE idempotency_keys SET state = 'completed'", true, changed},
		{"copy goes", m.B, "DELETE FROM idempotency_keys", false, ""},
		{"origin completes", m.A, "UPDATE idempotency_keys SET state = 'completed'", true, changed},
		{"origin renews", m.A, renew, false, changed},
		{"origin renews under force", m.A, renew, true, ""},
	}
	for _, c := range cases {
		m.A.DB.Exec(pgtest.App, claim, c.key)
	}
	m.Converge()
	m.CutFeeds()
	for _, c := range cases {
		s := survey(t, m.B, time.Microsecond, c.key)
		c.in.DB.Exec(pgtest.App, c.write+" WHERE key = $1", c.key)
		expectRefusal(t, s.Release(t.Context(), c.force), c.want)
		if kept := has(c.in, c.key); kept != (c.want != "") {
			t.Errorf("%s: row kept: %t", c.key, kept)
		}
	}
}

func TestReleaseNeedsForceForARunningHandlerOrASilentRegionSlow(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Configure: func(c *config.Config) { c.Lease = time.Hour }})
	// Each region's claim is hidden in the other, and must not take the place of the row there.
	m.CutFeeds()
	m.A.DB.Exec(pgtest.App, claim, "both")
	m.B.DB.Exec(pgtest.App, claim, "both")
	m.Heal()
	m.CatchUp()
	s := survey(t, m.A, time.Hour, "both")
	expectRefusal(t, s.Release(t.Context(), false), "within its lease")
	must(t, s.Release(t.Context(), true))
	m.Converge()
	if has(m.A, "both") {
		t.Error("the key is not free")
	}

	m.A.DB.Exec(pgtest.App, claim, "alone")
	m.Converge()
	m.Cut()
	s = survey(t, m.A, time.Microsecond, "alone")
	expectRefusal(t, s.Release(t.Context(), false), "b may have completed the key, and cannot be read")
	must(t, s.Release(t.Context(), true))
	m.Heal()
	m.Converge()
	if has(m.B, "alone") {
		t.Error("the silent region has kept its copy")
	}
}

func TestReleaseEndsTheProtectionOfAResultAndKeepsItSlow(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Configure: func(c *config.Config) { c.Lease = 200 * time.Millisecond }})
	m.CutFeeds()
	m.A.DB.Exec(pgtest.App, claim, "k")
	m.B.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, state) VALUES ('t', 's', 'k', 'h', 'completed')")
	m.Heal()
	m.Converge()
	m.A.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys")
	wait.For(t, "the result to be put back", func() bool { return has(m.A, "k") })

	must(t, survey(t, m.B, time.Microsecond, "k").Release(t.Context(), false))
	m.Converge()
	if !has(m.A, "k") {
		t.Fatal("the result is gone")
	}
	if items := pgtest.Column[string](m.A.DB, "SELECT kind || ' ' || state FROM idemesh.compensations"); strings.Join(items, ", ") != "in_doubt held" {
		t.Errorf("the items are %q", items)
	}
	expectRefusal(t, survey(t, m.B, time.Microsecond, "k").Release(t.Context(), true), "the key is completed")
	m.A.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys")
	wait.For(t, "the delete to count", func() bool { return !has(m.B, "k") })
}

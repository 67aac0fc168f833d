package merge

import (
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/migrations"
)

// region is a migrated database with no agent: the test says when it merges.
type region struct {
	*pgtest.DB
	t     *testing.T
	store *Store
	conn  *pgx.Conn
}

// newRegion adopts the table runs, whose key is token.
func newRegion(t *testing.T, name, ddl string) *region {
	r := &region{DB: pgtest.New(t), t: t}
	r.Exec(pgtest.Owner, ddl)
	must(t, migrations.Run(t.Context(), migrations.Options{
		URL: r.URL(pgtest.Owner), AgentRole: pgtest.Agent, Region: name, Peers: []string{"elsewhere"},
		Mapping: keytable.Mapping{Name: "runs", Key: []string{"token"}, State: keytable.States{CompletedIfSet: "token"}, TTL: time.Hour},
	}))
	pool, err := db.Connect(t.Context(), r.URL(pgtest.Agent))
	must(t, err)
	t.Cleanup(pool.Close)
	r.store, err = Open(t.Context(), pool, Options{Region: name, AsAdopted: true, Lease: time.Hour})
	must(t, err)
	r.conn, err = pgx.ConnectConfig(t.Context(), pool.Config().ConnConfig)
	must(t, err)
	t.Cleanup(func() { db.Close(r.conn) })
	return r
}

func newPair(t *testing.T, ddl string) (a, b *region) {
	return newRegion(t, "a", ddl), newRegion(t, "b", ddl)
}

func (r *region) write(sql string, args ...any) { r.Exec(pgtest.Owner, sql, args...) }

func (r *region) apply(batch *Batch, _ keytable.Key) error {
	return r.store.Apply(r.t.Context(), r.conn, batch, nil)
}

// pull merges all that the peer holds.
func (r *region) pull(peer *region) {
	r.t.Helper()
	must(r.t, peer.store.Scan(r.t.Context(), peer.conn, Scan{}, r.apply))
}

// text joins the values of a one-column query.
func (r *region) text(query string) string {
	return strings.Join(pgtest.Column[string](r.DB, query), "; ")
}

func (r *region) count(from string) int { return pgtest.Value[int](r.DB, "SELECT count(*) FROM "+from) }

func (r *region) setAside() string {
	return r.text("SELECT key_parts[1] FROM idemesh.revisits WHERE error IS NOT NULL ORDER BY 1")
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expect[V comparable](t *testing.T, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

package keyhistory

import (
	"fmt"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/migrations"
)

// readerOf returns the reader of a region whose ledger has the keys order-1, order-2 and so on, the last being the newest.
func readerOf(t testing.TB, keys int) (Reader, *pgtest.DB) {
	database := pgtest.New(t)
	err := migrations.Run(t.Context(), migrations.Options{URL: database.URL(pgtest.Owner), AgentRole: pgtest.Agent, AgentURL: database.URL(pgtest.Agent), Region: "a"})
	if err != nil {
		t.Fatal(err)
	}
	pool, err := db.Connect(t.Context(), database.URL(pgtest.Agent))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(pool.Close)
	store, err := ledger.OpenStore(t.Context(), pool, ledger.StoreOptions{Region: "a"})
	if err != nil {
		t.Fatal(err)
	}
	database.Exec(pgtest.Agent, `INSERT INTO idemesh.ledger (table_id, key_hash, seq, key, entry)
		SELECT 1, md5(n::text)::uuid, n, 'acme\000pay\000'::bytea || ('order-' || n)::bytea, repeat('x', 700)::bytea FROM generate_series(1, $1::int) n`, keys)
	return Reader{Store: store}, database
}

func TestASearchPutsWholeValuesFirstAndSaysWhenItWasCutShort(t *testing.T) {
	r, database := readerOf(t, keysAtOnce+100)
	database.Exec(pgtest.Owner, "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('acme', 'pay', 'uncaptured', 'h')")
	database.Exec(pgtest.Agent, `INSERT INTO idemesh.compensations (id, kind, state, reason, key, key_parts, loser, keep_until)
		VALUES ('i', 'duplicate', 'done', 'plain', '{}', '{acme,pay,expired}', '{}', 0)`)
	for _, c := range []struct {
		search Search
		want   string
	}{
		{Search{Words: []string{"order-1"}, For: time.Hour}, `51 of 20100, cut short false, first ["acme" "pay" "order-1"]`},
		{Search{Words: []string{"order-1"}}, `51 of 20000, cut short true, first ["acme" "pay" "order-19999"]`},
		{Search{Words: []string{"20099", "cme"}}, `1 of 20000, cut short true, first ["acme" "pay" "order-20099"]`},
		{Search{Words: []string{"order-%"}, For: time.Hour}, `0 of 20100, cut short false, first []`},
		{Search{Words: []string{"acme", "pay", "uncaptured"}}, `1 of 20000, cut short true, first ["acme" "pay" "uncaptured"]`},
		{Search{Words: []string{"expired"}}, `1 of 20000, cut short true, first ["acme" "pay" "expired"]`},
	} {
		a, err := r.findHere(t.Context(), c.search)
		if got := fmt.Sprintf("%d of %d, cut short %v, first %v", len(a.Keys), a.Looked, a.CutShort, a.Keys[:min(1, len(a.Keys))]); err != nil || got != c.want {
			t.Errorf("%v: got %s and %v, want %s", c.search, got, err, c.want)
		}
	}
}

func TestAKeyIsReadWithWhatTheProviderLastListed(t *testing.T) {
	r, database := readerOf(t, 0)
	database.Exec(pgtest.Agent, `INSERT INTO idemesh.inquiries (key_hash, key_parts, effects)
		SELECT idemesh.key_hash(parts), parts, '[{"id": "ch_1", "state": "undone"}]' FROM CAST('{acme,pay,asked}' AS text[]) parts`)
	for name, want := range map[string]int{"asked": 1, "other": 0} {
		a, err := r.readHere(t.Context(), question{Key: keytable.KeyIn("default", "acme", "pay", name)})
		if err != nil || len(a.Region.Listed) != want {
			t.Errorf("%s: got %v and %v", name, a.Region.Listed, err)
		}
	}
}

func BenchmarkSearchOfTwoMillionKeys(b *testing.B) {
	r, _ := readerOf(b, 2_000_000)
	for b.Loop() {
		a, err := r.findHere(b.Context(), Search{Words: []string{"absent"}, For: 2 * time.Second})
		if err != nil {
			b.Fatal(err)
		}
		b.ReportMetric(float64(a.Looked), "keys")
	}
}

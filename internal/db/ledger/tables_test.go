package ledger

import (
	"errors"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/migrations"
)

var otherMapping = keytable.Mapping{As: "other", Name: "others", Key: []string{"key"}, Effect: "charge"}

func inOthers(sql string) string { return strings.ReplaceAll(sql, "keys", "others") }

// withOthers returns a region that has a second table like its first, and has not adopted it.
func withOthers(t *testing.T) *region {
	return newRegion(t, "a", surrogateTable+"; "+inOthers(surrogateTable)+"; GRANT ALL ON others TO app")
}

func (r *region) migrate(remove []string, tables ...keytable.Mapping) {
	r.t.Helper()
	r.must(migrations.Run(r.t.Context(), migrations.Options{
		URL: r.db.URL(pgtest.Owner), AgentRole: pgtest.Agent, AgentURL: r.options.URL, Region: r.options.Region, Tables: tables, Remove: remove, Force: true,
	}))
}

func (r *region) describe(label, key string) (states string) {
	r.t.Helper()
	r.catchUp()
	e, err := r.writer.Entry(r.t.Context(), keytable.KeyIn(label, key))
	r.must(err)
	for _, v := range e.Versions {
		states += value(v.Row, "charge")
		for word, marked := range map[string]bool{" deleted": v.Deleted, " adopted": v.Adopted, " unseen": v.Unseen && !v.Adopted} {
			if marked {
				states += word
			}
		}
	}
	return states
}

func (r *region) holds(label, key, want string) {
	r.t.Helper()
	if got := r.describe(label, key); got != want {
		r.t.Errorf("%s in %s is %q, want %q", key, label, got, want)
	}
}

func TestATableIsAddedWithNoGapInTheOthers(t *testing.T) {
	t.Parallel()
	a := withOthers(t)
	a.app(inOthers(claim("old")+complete("old", "before")), claim("k")+complete("k", "first"))
	a.migrate(nil, mapping, otherMapping)
	a.app(inOthers(claim("k") + complete("k", "second")))
	// The writer must not pass over a write to a table that it has not heard of.
	if err := a.writer.Capture(t.Context(), a.readAll()); !errors.Is(err, errOtherTables) {
		t.Fatalf("the running writer: %v", err)
	}
	a.open()
	a.holds("default", "k", "first")
	a.holds("other", "k", "second")
	a.holds("other", "old", "before adopted")

	// Both rows have the id 1, which is all that their deletions name.
	a.app(inOthers(complete("old", "before")+remove("old")) + claim("both") + complete("both", "one") + inOthers(claim("both")+complete("both", "two")))
	a.holds("default", "k", "first")
	a.holds("default", "both", "one")
	a.holds("other", "both", "two")
	a.app(remove("k"))
	a.holds("default", "k", "first deleted")
	a.holds("other", "k", "second")

	a.loseSlot()
	a.app(claim("gap")+complete("gap", "x"), inOthers(claim("gap")+complete("gap", "y")))
	a.open()
	a.holds("default", "gap", "x unseen")
	a.holds("other", "gap", "y unseen")
}

func TestWhatARemovedTableLeavesInTheWALIsPassedOver(t *testing.T) {
	t.Parallel()
	a := withOthers(t)
	a.migrate(nil, mapping, otherMapping)
	a.open()
	a.app(inOthers(claim("captured") + complete("captured", "x")))
	a.holds("other", "captured", "x")
	a.close()
	a.app(inOthers(claim("unread")+complete("unread", "y")) + claim("k") + complete("k", "stays"))
	_, err := (&Store{pool: a.db.Pool(pgtest.Agent)}).submit(t.Context(), request{kind: toLook, key: keytable.KeyIn("other", "unread")})
	a.must(err)

	a.migrate([]string{"other"}, mapping)
	a.open()
	a.holds("default", "k", "stays")
	if left := pgtest.Value[int](a.db, "SELECT count(*) + (SELECT count(*) FROM idemesh.requests) FROM idemesh.ledger"); left != 1 {
		t.Errorf("%d entries and requests are left, want 1", left)
	}

	a.migrate(nil, mapping, otherMapping)
	a.close()
	a.app(inOthers(claim("brief") + complete("brief", "z")))
	a.migrate([]string{"other"}, mapping)
	a.app(inOthers(remove("brief")))
	a.migrate(nil, mapping, otherMapping)
	a.open()
	a.holds("other", "unread", "y adopted")
	a.holds("other", "brief", "")
}

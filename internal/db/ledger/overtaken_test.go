package ledger

import (
	"slices"
	"testing"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

// In these tests a row changes and changes back before capture has read either write, so a merge finds it as the ledger expects.

// stepUntil has the writer work up to the first change of a kind, and returns what captures the rest.
func (r *region) stepUntil(kind changeKind) (resume func()) {
	changes := r.readAll()
	cut := slices.IndexFunc(changes, func(c Change) bool { return c.kind == kind })
	r.must(r.writer.Capture(r.t.Context(), changes[:cut]))
	r.must(r.writer.Tend(r.t.Context()))
	return func() { r.must(r.writer.Capture(r.t.Context(), changes[cut:])) }
}

func (r *region) store() *Store {
	store, err := OpenStore(r.t.Context(), r.db.Pool(pgtest.Agent), StoreOptions{Region: r.writer.options.Region})
	r.must(err)
	return store
}

func TestAClaimThatWasGivenUpBeforeAMergeIsNotInDoubt(t *testing.T) {
	a, b := newRegion(t, "a", plainTable), newRegion(t, "b", plainTable)
	a.catchUp()
	b.app(claim("done"), complete("done", "ch_b"), claim("running"))
	a.app(claim("done"), claim("running"), "DELETE FROM keys")
	a.hear(b)

	resume := a.stepUntil(deleted)
	b.app(complete("running", "ch_b"))
	a.hear(b)
	records, err := a.store().Fetch(t.Context(), keytable.NewKey("running"))
	a.must(err)
	if !records[0].unwritten {
		t.Error("a lookup would let the request run, though the table lacks the peer's result")
	}
	resume()
	a.shows("done completed ch_b", "running completed ch_b")
	a.owes()

	// A run in doubt would make this its late outcome, and have it undone.
	a.app("DELETE FROM keys")
	a.shows()
}

func TestAClaimThatVanishedBeforeAMergeIsInDoubt(t *testing.T) {
	a, b := newRegion(t, "a", plainTable), newRegion(t, "b", plainTable)
	a.catchUp()
	b.app(claim("k"), complete("k", "ch_b"))
	a.app(claim("k"), "TRUNCATE keys")
	a.hear(b)
	a.app(complete("k", "ch_a"))
	a.shows("k completed ch_b")
	a.owes("k: lease_expired")
}

func TestAClaimThatWasReportedAndDeletedBeforeAMergeIsInDoubt(t *testing.T) {
	const ddl = plainTable + "; ALTER TABLE keys ADD if_lost text"
	a, b := newRegion(t, "a", ddl), newRegion(t, "b", ddl)
	a.catchUp()
	b.app(claim("k"), complete("k", "ch_b"))
	a.app("INSERT INTO keys (key, if_lost) VALUES ('k', 'hold token')")
	a.must(a.store().ReportInDoubt(t.Context(), keytable.NewKey("k"), "token", crdt.TimedOut))
	a.app(remove("k"))
	a.hear(b)
	a.stepUntil(deleted)()
	a.shows("k completed ch_b")
	a.owes("k: timeout")
}

func TestADeletionBeforeAMergeIsCapturedInParts(t *testing.T) {
	a, b := newRegion(t, "a", plainTable), newRegion(t, "b", plainTable)
	b.app(claim("k"), complete("k", "ch_b"))
	a.hear(b)
	a.catchUp()
	b.app("UPDATE keys SET body = 'edited'")
	a.app("BEGIN; UPDATE keys SET key = 'j'; "+claim("other")+"; COMMIT", remove("other"), "UPDATE keys SET key = 'k'")
	a.hear(b)
	a.stepUntil(inserted)()
	a.catchUp()
	if !slices.ContainsFunc(a.entry("k").Versions, func(v *crdt.Known) bool { return v.Origin == "b" && v.Deleted }) {
		t.Error("the result's deletion is lost")
	}
}

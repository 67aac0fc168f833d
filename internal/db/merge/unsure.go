package merge

import (
	"context"
	"strconv"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/crdt"
)

// Reasons to hold a plain duplicate because one of its rows may be only a claim, which the stamps take for a result.
const (
	UnmappedState  crdt.Reason = "unmapped_state"
	MappingChanged crdt.Reason = "mapping_changed"
)

// holdIfUnsure gives those reasons to the plain duplicates that they apply to.
func (p *plan) holdIfUnsure(owed []crdt.Compensation) {
	for i, c := range owed {
		switch {
		case c.Reason != crdt.Plain:
		case p.stampedByAnotherMapping(c.Loser) || p.stampedByAnotherMapping(c.Winner):
			owed[i].Reason = MappingChanged
		case !p.Mapping.State.Mapped() && (p.claimsSeen || c.Loser.Deleted || p.filledIn(c.Loser, c.Winner) || p.filledIn(c.Winner, c.Loser)):
			owed[i].Reason = UnmappedState
		}
	}
}

// stampedByAnotherMapping is true of a result from before the mapping changed
// here, and of one that only a peer's earlier mapping takes for a result.
func (p *plan) stampedByAnotherMapping(v *crdt.Version) bool {
	changed := p.identity.History.Changed
	return changed != 0 && (v.Born <= changed || !p.IsCompleted(v.Row))
}

// filledIn reports whether v was written after its insert, and has a value that the other row lacks.
func (p *plan) filledIn(v, other *crdt.Version) bool {
	return v.Edit > v.Born && p.Fills(v.Row, other.Row)
}

// NoteClaims takes over a peer's value of keytable.ClaimsSeenSQL: every region runs
// the same application. What was queued here before that is judged again.
func (s *Store) NoteClaims(ctx context.Context, seen int) error {
	if s.Identity().Mapping.State.Mapped() {
		return nil
	}
	return s.pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		return inTurn(ctx, conn.Conn(), statement{sql: "SELECT idemesh.note_claims($1::text::integer)", args: [][]byte{[]byte(strconv.Itoa(seen))}})
	})
}

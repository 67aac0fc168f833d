package merge

import (
	"slices"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// plan is the writes of one merge transaction, gathered into sets.
type plan struct {
	*shape
	now, horizon, endedBefore int64

	rows                     []*rowSet
	removed                  tuples
	hiddenAdded, hiddenGone  tuples
	revisitsAdded, revisited tuples
	verdicts

	inserted int
	// removesRival is set if a row is removed that a concurrent insert of its key must take a floor from.
	removesRival bool
}

// add plans what turns a key's stored rows into the result of its merge.
func (p *plan) add(key keytable.Key, held *stored, result crdt.Result, revisiting bool) {
	changed := p.addShown(held, result.Shown)
	p.removesRival = p.removesRival || result.Shown == nil && p.outlastsRemoval(held.shown, result.Hidden)
	added := slices.Clone(result.Hidden)
	for i := range held.hidden {
		if at := slices.Index(added, &held.hidden[i]); at >= 0 {
			added = slices.Delete(added, at, at+1)
			continue
		}
		p.hiddenGone.number(held.hiddenIDs[i])
		p.hiddenGone.end()
		changed = true
	}
	hiddenSince := held.hiddenSince
	if len(added) > 0 && len(held.hidden) == 0 {
		hiddenSince = p.now
	}
	for _, v := range added {
		p.hiddenAdded.hidden(key, v)
		changed = true
	}

	if !changed && !revisiting {
		// These versions were merged before, so their verdicts are recorded or a revisit is due.
		p.addConflicts(p.Table, key, slices.DeleteFunc(result.Conflicts, func(c crdt.Conflict) bool { return c.Kind != crdt.CopiesDiffer }))
		return
	}
	p.holdIfUnsure(result.Owed)
	p.addVerdicts(p.Table, key, result)
	for _, id := range held.revisits {
		p.revisited.number(id)
		p.revisited.end()
	}
	p.addRevisit(key, result, hiddenSince)
}

// outlastsRemoval reports whether a row is a result whose lifetime goes on. One
// without an expiry ends with its deletion, which a peer's clock may have put ahead.
func (p *plan) outlastsRemoval(row *crdt.Version, hidden []*crdt.Version) bool {
	if row == nil || row.State != crdt.Completed || row.Expiry <= p.now {
		return false
	}
	return row.Expiry != crdt.Never || slices.ContainsFunc(hidden, func(v *crdt.Version) bool { return v.Edit > p.now })
}

func (p *plan) addShown(held *stored, shown *crdt.Version) (changed bool) {
	switch {
	case shown == held.shown && !held.outdated:
		return false
	case held.shown == nil:
		p.inserted++
		p.rowSet(insertRow, shown.Row.Columns).add(shown, nil)
		return true
	case shown == nil:
		p.removed.all(held.place[:])
		p.removed.end()
	case shown.ID() == held.shown.ID():
		p.rowSet(editRow, shown.Row.Columns).add(shown, held.place[:])
	default:
		p.rowSet(replaceRow, shown.Row.Columns).add(shown, held.place[:])
	}
	return true
}

func (p *plan) rowSet(action rowAction, columns []string) *rowSet {
	for _, set := range p.rows {
		if set.action == action && slices.Equal(set.columns, columns) {
			return set
		}
	}
	set := newRowSet(p.Table, action, columns)
	p.rows = append(p.rows, set)
	return set
}

// A write of the application asks for a revisit only if it sees hidden
// versions. Until the transactions that cannot see them have ended, the key is
// revisited after a delay that doubles each time.
const (
	shortestDelay = int64(time.Second / time.Microsecond)
	longestDelay  = 10 * shortestDelay
)

func (p *plan) addRevisit(key keytable.Key, result crdt.Result, hiddenSince int64) {
	due := result.LeaseEnds
	if hiddenSince < p.endedBefore {
		hiddenSince = 0
	}
	if next := p.now + min(max(shortestDelay, p.now-hiddenSince), longestDelay); hiddenSince != 0 && (due == 0 || next < due) {
		due = next
	}
	if due != 0 || result.Forget != 0 {
		p.revisitsAdded.text(key.Literal())
		p.revisitsAdded.number(due, result.Forget, hiddenSince)
		p.revisitsAdded.end()
	}
}

var insertRevisits = `INSERT INTO idemesh.revisits (key_parts, due, forget, blind)
	SELECT c0::text[], nullif(c1::bigint, 0), nullif(c2::bigint, 0), c3::bigint FROM ` + unnest(4)

func (p *plan) statements() []statement {
	// Removals go first, since they may free a value in a second unique index.
	all := p.removed.into(statement{
		sql:  p.tag + "DELETE FROM " + p.SQLName + " t USING " + unnest(3) + " WHERE " + samePlace,
		rows: p.removed.count, tooFew: errRaced,
	})
	if p.removesRival {
		all = append(all, statement{sql: "SELECT idemesh.note_deletion()"})
	}
	sets := p.rows
	// No timeout ends a COPY that waits for its rows, so no row may be locked before it.
	if at := slices.IndexFunc(sets, (*rowSet).copyable); at >= 0 && len(all) == 0 {
		all, sets = append(all, sets[at].copy()), slices.Concat(sets[:at], sets[at+1:])
	}
	for _, set := range sets {
		all = append(all, set.statement(p.tag))
	}
	return slices.Concat(all,
		p.hiddenGone.into(statement{sql: "DELETE FROM idemesh.executions WHERE id = ANY ($1::text[]::bigint[])"}),
		p.hiddenAdded.into(statement{sql: insertHidden}),
		p.revisited.into(statement{sql: "DELETE FROM idemesh.revisits WHERE id = ANY ($1::text[]::bigint[])"}),
		p.revisitsAdded.into(statement{sql: insertRevisits}),
		p.verdicts.statements(),
	)
}

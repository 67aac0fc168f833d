package simulation

import (
	"maps"
	"slices"

	"github.com/idemesh/idemesh/crdt"
)

// change is one record of the WAL.
type change struct {
	op    crdt.Op
	row   *row
	place crdt.Place
	// sameBody is set if the record leaves the body out.
	sameBody bool
}

// commit is one transaction of the WAL: the application's, or one that has a mark.
type commit struct {
	crdt.Tx
	changes []change
	mark    crdt.Place
	// at is the true time.
	at int64
}

// item is a compensation.
type item struct {
	kind             crdt.Kind
	reason           crdt.Reason
	loser, winner    string
	withdrawn, waits bool
	judged           int64
	evidence         []string
	delivered        bool
}

// database is all that a backup holds.
type database struct {
	// row is what the table holds once every commit is visible.
	row *row
	wal []commit
	// confirmed is how many commits the slot has let go of.
	confirmed int
	slotLost  bool

	entry *crdt.Entry
	past  []*crdt.Known
	at    crdt.Progress
	// part is how many changes of the next commit are captured.
	part int
	// scanOwed is set until the table has been compared with the ledger.
	scanOwed bool
	// waits is set while the key must be merged again.
	waits bool
	items map[crdt.ItemID]item
}

func (d database) clone() database {
	d.wal, d.entry, d.past, d.items = slices.Clone(d.wal), d.entry.Clone(), slices.Clone(d.past), maps.Clone(d.items)
	return d
}

// transaction is the application's, while it holds the key's lock.
type transaction struct {
	changes []change
	row     *row
	// committed runs when it commits.
	committed []func()
	// id is set once it is in the WAL, though perhaps not visible.
	id     uint32
	before *row
	began  int64
}

func (r *region) nextPlace() crdt.Place {
	r.place++
	return r.place
}

func (r *region) clock() int64 { return r.world.now + r.skew }

// visible returns the row that a query sees.
func (r *region) visible() *row {
	if r.open != nil && r.open.id != 0 {
		return r.open.before
	}
	return r.row
}

func (r *region) begin() { r.open = &transaction{began: r.world.now, row: r.row} }

// write changes the row in the open transaction.
func (r *region) write(next *row) {
	old := r.open.row
	c := change{op: crdt.Update, row: next, place: r.nextPlace()}
	switch {
	case old == nil && next == nil:
		return
	case old == nil:
		c.op = crdt.Insert
	case next == nil:
		c.op = crdt.Delete
	default:
		c.sameBody = old.body == next.body
	}
	r.world.tell(r, "writes %v at place %d", next, c.place)
	r.open.changes, r.open.row = append(r.open.changes, c), next
}

// commit ends the open transaction. Now and then it waits for a standby, decoded but not yet visible.
func (r *region) commit() {
	tx := r.open
	tx.id, tx.before, r.row = r.log(commit{changes: tx.changes}), r.row, tx.row
	r.world.overlong = r.world.overlong || r.world.now-tx.began > lease
	for _, then := range tx.committed {
		then()
	}
	if !r.world.chance(6) {
		r.open = nil
	}
	r.world.tell(r, "commits; visible: %t", r.open == nil)
}

// log appends a commit to the WAL, and returns its id.
func (r *region) log(c commit) uint32 {
	r.world.now++
	c.Commit, c.Time, c.at = r.nextPlace(), r.clock(), r.world.now
	c.ID = uint32(c.Commit)
	r.wal = append(r.wal, c)
	return c.ID
}

// mark commits a transaction that only marks its place.
func (r *region) mark() crdt.Place {
	mark := r.nextPlace()
	r.log(commit{mark: mark})
	return mark
}

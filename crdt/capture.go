package crdt

import "slices"

// LedgerRules keeps one region's ledger: it works out what the application's writes mean, and merges peers' versions.
type LedgerRules struct {
	Rules
	// Facts extracts from a row what the meaning of a write depends on.
	Facts func(Row) Facts
	// TTL is the lifetime of a row that names no expiry, or 0 if such a row never expires.
	TTL int64
	// ExpiryColumn is the column that a row's expiry follows from, if there is one.
	ExpiryColumn string
	// DoubtColumns are those in which idemesh notes a doubt. Writing them takes no lock.
	DoubtColumns []string
	// Mapped are the columns that give a row its key, state, expiry and outcome.
	Mapped []string
	// Adopted is when the table was adopted, and Remapped is set if its mapping has changed since.
	Adopted  int64
	Remapped bool
	// Window is how many ended executions an entry holds before the oldest are retired.
	Window int
}

// Facts is what a row says of its own state and lifetime. Times that it does not give are 0.
type Facts struct {
	State State
	// Step changes with State, and also between two values of one state.
	Step             string
	Created, Expires int64
}

// Op is what a write does to a key.
type Op uint8

// The operations. An update that changes a row's key is a Delete of the old key and a Move to the new.
const (
	Insert Op = iota
	Update
	Delete
	Move
)

// Write is one change of a row in the WAL.
type Write struct {
	Op Op
	// Row is the whole new row: see [Entry.Fill].
	Row Row
	// Place is that of the change itself, which can lie well before its commit.
	Place Place
	Tx    Tx
}

// Captured is what a write adds to the ledger.
type Captured struct {
	// Versions are news to the peers.
	Versions []*Known
	Evidence []Evidence
}

// Evidence is a write that may be the late outcome of a run in doubt. It reopens that run's item.
type Evidence struct {
	Item ItemID
	// Row has no columns if the write was a delete.
	Row Row
}

// capturing is one write on its way into an entry.
type capturing struct {
	*LedgerRules
	entry *Entry
	gap   Gap
	tx    Tx
	// asOf is the write's place among the merges. Capture runs late, so the entry may hold versions that the application
	// could not see. Counting them would make a double run look like the key's next use. See also Entry.Ahead and Holds.
	asOf Place
	// untimed is set if the write was made at some time before tx, which only shows its outcome.
	untimed bool
	out     Captured
}

// Capture adds one of the application's writes to its key's entry. Writes come in the order of their
// commits, with the progress as it was before theirs. Each transaction ends with [LedgerRules.Commit].
func (r *LedgerRules) Capture(e *Entry, w Write, at Progress) Captured {
	e.Pass(at)
	// Not the commit, since a merge may land while the transaction is open. But the write did see the merge that wrote its row.
	c := capturing{LedgerRules: r, entry: e, gap: at.Gap, tx: w.Tx, asOf: max(w.Place, e.Table.Mark)}
	e.Table.Claimed = e.Table.Claimed && e.Table.Tx == w.Tx
	switch table, adds := &e.Table, w.Op == Insert || w.Op == Move; {
	case table.State == Deleting && adds:
		c.update(w.Row)
	case adds:
		c.vanish()
		c.start(w.Op == Move, w.Row)
	case table.State == NoRow || table.stale(at.Gap):
		// The ledger does not know the row that this write changed.
		c.compare(w.Row)
	case w.Op == Delete && table.Shown.State == Completed && table.Shown.Expiry > w.Tx.Time:
		table.State, table.DeletedAt = Deleting, c.asOf
	case w.Op == Delete:
		c.delete()
	default:
		c.update(w.Row)
	}
	e.Table.Tx = w.Tx
	shown := e.Table.Shown
	e.Table.Overtaken = len(e.Ahead) > 0 && r.running(shown) && (e.Ahead[0].Shown == nil || e.Ahead[0].Shown.ID() != shown.ID())
	return c.out
}

// Commit ends the result that a transaction has deleted and not replaced, if there is one.
func (r *LedgerRules) Commit(e *Entry) Captured {
	c := capturing{LedgerRules: r, entry: e, tx: e.Table.Tx, asOf: e.Table.DeletedAt}
	if e.Table.State == Deleting {
		c.delete()
	}
	return c.out
}

// Abandon takes the place of Commit for a transaction whose rest is lost with the slot.
// That may have put the result back, so it does not end, and the scan looks for its row.
func (r *LedgerRules) Abandon(e *Entry) Captured {
	c := capturing{LedgerRules: r, entry: e}
	if e.Table.State == Deleting {
		c.show(e.Table.Shown, e.Table.Stored)
	}
	return c.out
}

// Fill gives a row of the WAL the large values that its update left out as unchanged.
// If it reports false, the ledger cannot vouch for them, and the table must be asked.
func (e *Entry) Fill(row Row, unchanged []string, at Progress) (Row, bool) {
	e.Pass(at)
	sure := !e.Table.stale(at.Gap)
	row.Values = slices.Clone(row.Values)
	for _, column := range unchanged {
		value, found := e.Table.Stored.Get(column)
		row.Values[slices.Index(row.Columns, column)], sure = value, sure && found
	}
	return row, sure || len(unchanged) == 0
}

func (r *LedgerRules) own(v *Known) bool { return v.Origin == r.Region && !v.Adopted }

func (r *LedgerRules) running(v *Known) bool { return v != nil && v.State == Pending && r.own(v) }

// seen returns the versions that count for the write.
func (c *capturing) seen() []*Known {
	seen := slices.DeleteFunc(slices.Clone(c.entry.Versions), func(v *Known) bool { return v.Arrived > c.asOf || v.Replay })
	if shown := c.entry.Table.Shown; shown != nil && !slices.Contains(seen, shown) {
		seen = append(seen, shown)
	}
	return seen
}

// timeAndFloor dates the write above all that the region has seen of the key, so a wrong clock cannot put it before
// its cause. The floor comes only from results that had ended here before it, so a result that raced stays a rival.
func (c *capturing) timeAndFloor() (moment, floor int64) {
	past, earliest := c.entry.Past, c.earliest()
	moment = max(c.tx.Time, past.Until+1)
	if past.Arrived <= c.asOf {
		floor = past.Floor
	}
	for _, v := range c.seen() {
		moment = max(moment, v.Born+1, v.Edit+1)
		if v.isResult() && (v.Deleted || v.Expiry <= earliest) {
			floor = max(floor, v.Edit)
		}
	}
	return moment, floor
}

// earliest is the first time at which the write can have been made.
func (c *capturing) earliest() int64 {
	if c.untimed && c.gap.State != GapClosed {
		return c.gap.From
	}
	return c.tx.Time
}

// add puts a new version into the entry.
func (c *capturing) add(v Version) *Known {
	v.Editor = c.Region
	known := &Known{Version: v}
	c.entry.Versions, c.out.Versions = append(c.entry.Versions, known), append(c.out.Versions, known)
	return known
}

// show records that the table holds a row for a version.
func (c *capturing) show(v *Known, row Row) {
	table := &c.entry.Table
	table.State, table.Shown, table.Stored = Showing, v, row
	if compareRows(v.Row, row, c.Local) != 0 {
		table.State = Outdated
	}
}

func (c *capturing) showNothing() { c.entry.Table = Table{Mark: c.entry.Table.Mark, Tx: c.tx} }

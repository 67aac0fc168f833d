package crdt

// Place is a position in this region's WAL. Places only rise, even when the slot or the cluster is new.
type Place int64

// Progress is how far capture has read. It commits with the entries that it accounts for.
type Progress struct {
	// Commit is where the last whole transaction ended. The ledger has every write up to it.
	Commit Place
	// Passed is the highest mark among those transactions. Merges, looks at the table and peers' markers each write one.
	Passed Place
	// Clock is when the last of them committed. Leases and expiry go by it, so they stop when capture stops.
	Clock int64
	Gap   Gap
}

// Gap is the last stretch of time of which capture has no WAL.
type Gap struct {
	State GapState
	// From and Until bound it by the clock. For adoption, they are the same.
	From, Until int64
	// Place is where capture resumed.
	Place Place
}

// GapState says whether the table may still hold writes from a gap that the ledger lacks.
type GapState uint8

// The states of a gap. A scan of the whole table closes it.
const (
	GapClosed GapState = iota
	// GapAdoption is all the time before the first slot.
	GapAdoption
	// GapLostSlot is the time between two slots.
	GapLostSlot
)

// Has reports whether the ledger already holds a transaction. After a crash, Postgres sends some again.
func (p Progress) Has(tx Tx) bool { return tx.Commit <= p.Commit }

// After returns the progress once a transaction is captured. mark is 0 unless it was idemesh's own.
func (p Progress) After(tx Tx, mark Place) Progress {
	p.Commit, p.Passed, p.Clock = tx.Commit, max(p.Passed, mark), tx.Time
	return p
}

// Resume returns the progress for a new slot, which begins at a place above all earlier ones.
func (p Progress) Resume(place Place, now int64) Progress {
	gap := Gap{State: GapLostSlot, From: p.Clock, Until: now, Place: place}
	switch {
	case p.Commit == 0:
		gap.State, gap.From = GapAdoption, now
	case p.Gap.State != GapClosed:
		gap.From = p.Gap.From
	}
	return Progress{Commit: place, Passed: place, Clock: now, Gap: gap}
}

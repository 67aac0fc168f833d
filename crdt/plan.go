package crdt

import "slices"

// News is what a merge of one key goes by, beside its entry.
type News struct {
	// Incoming are versions from peers. The entry must hold what [Entry.Needs] asks for.
	Incoming []Version
	// From is as in Input.
	From string
	// Mark is the merge's place. It is above every earlier mark.
	Mark Place
	// Horizon is as in Input. It must not be past what capture has read, here or in any peer.
	Horizon int64
	// Pinned leaves the table as it is, as when the application has written the row since capture last read.
	Pinned bool
}

// Plan is the outcome of a merge. If it writes the table, it holds only if the table's row is still
// the entry's current one, by [LedgerRules.Holds]. Otherwise plan again, pinned.
type Plan struct {
	Result
	// Writes is set if the table must be given Shown, or lose its row if Shown is nil.
	Writes bool
	// Versions are news to the peers.
	Versions []*Known

	at    Progress
	news  News
	shown *Known
	kept  []*Known
}

// Holds reports whether a row of the table, which has no columns if there is none, is the one that the entry expects.
// Only its content can tell: a write under a savepoint has another transaction id than the WAL gives.
func (r *LedgerRules) Holds(e *Entry, row Row) bool {
	table := e.Current()
	return (table.State == NoRow) == (row.Columns == nil) && r.SameRow(table.Stored, row)
}

// SameRow reports whether two rows agree in the replicated columns that both have.
func (r *LedgerRules) SameRow(a, b Row) bool { return compareRows(a, b, r.Local) == 0 }

// Plan merges one key, as of the time that capture has read to.
func (r *LedgerRules) Plan(e *Entry, news News, at Progress) Plan {
	e.Pass(at)
	table := e.Current()
	// The horizon starts at adoption, before any peer is heard. One that has missed an older deletion may yet bring its row.
	keepsDeletion := news.Horizon <= r.Adopted && (slices.ContainsFunc(e.Versions, func(v *Known) bool { return v.Deleted }) ||
		slices.ContainsFunc(news.Incoming, func(v Version) bool { return v.Deleted }))
	if keepsDeletion {
		news.Horizon = 0
	}
	p := Plan{at: at, news: news}
	// Capture may be inside a transaction, which has then not yet set its clock.
	in := Input{From: news.From, Now: max(at.Clock, e.Table.Tx.Time), Horizon: news.Horizon, Pinned: news.Pinned || table.State == Deleting}
	if e.Unjudged {
		in.Displaced, in.Pinned = e.Doubts, true
	}
	// A handler may have renewed its lease in a gap.
	grace := at.Gap.Until + r.Lease
	graced := table.Shown != nil && table.Shown.State == Pending && table.Shown.Origin == r.Region && grace > at.Clock
	in.Pinned = in.Pinned || graced || e.Table.Overtaken

	// The merge answers with pointers into its input, which known leads back to the entry's own.
	known := make(map[*Version]*Known, len(e.Versions)+len(news.Incoming))
	if table.Shown != nil {
		in.Shown = &table.Shown.Version
		known[in.Shown] = table.Shown
	}
	copies, originals := r.endCopies(e, news.Incoming)
	p.Versions = slices.Concat(copies, originals)
	hidden := slices.DeleteFunc(slices.Concat(e.Versions, copies), func(v *Known) bool { return v == table.Shown })
	in.Hidden, in.Incoming = make([]Version, len(hidden)), news.Incoming
	for i, v := range hidden {
		in.Hidden[i], known[&in.Hidden[i]] = v.Version, v
	}
	for i, v := range in.Incoming {
		known[&in.Incoming[i]] = &Known{Version: v, Arrived: news.Mark}
	}

	p.Result = r.Merge(in)
	if p.shown = known[p.Shown]; p.shown != nil {
		p.kept = append(p.kept, p.shown)
	}
	for _, v := range p.Hidden {
		p.kept = append(p.kept, known[v])
	}
	outdated := table.State == Outdated
	p.Writes, p.Waits = p.shown != table.Shown || outdated && !in.Pinned, p.Waits || outdated && in.Pinned
	if graced && p.Waits {
		p.LeaseEnds, p.Waits = max(p.LeaseEnds, grace), false
	}
	if e.Table.Overtaken { // The claim is judged once capture has passed the merge.
		p.Owed = slices.DeleteFunc(p.Owed, func(c Compensation) bool { return c.Loser.ID() == e.Table.Shown.ID() })
		p.Waits = true
	}
	if p.Forget == 0 && e.Past.Expiry != Never && e.Past.Expiry >= news.Horizon {
		p.Forget = e.Past.Expiry
	}
	if keepsDeletion && p.Forget != 0 {
		p.Forget = max(p.Forget, r.Adopted)
	}
	return p
}

// endCopies ends each row that was found in a table, and has turned out to be another execution's.
// It also returns their originals, since a peer must not lose the one before it has the other.
func (r *LedgerRules) endCopies(e *Entry, incoming []Version) (ended, originals []*Known) {
	all := make([]*Version, 0, len(e.Versions)+len(incoming))
	for _, v := range e.Versions {
		all = append(all, &v.Version)
	}
	for i := range incoming {
		all = append(all, &incoming[i])
	}
	for _, v := range all {
		if !v.asFound() || v.Deleted || slices.ContainsFunc(all, func(w *Version) bool { return w.ID() == v.ID() && compareVersions(w, v) > 0 }) {
			continue
		}
		if at := slices.IndexFunc(all, func(w *Version) bool { return r.isCopy(v, w) }); at >= 0 {
			copied := Known{Version: *v}
			copied.Editor, copied.Deleted, copied.FinishedElsewhere, copied.Found = r.Region, true, true, true
			ended, originals = append(ended, &copied), append(originals, &Known{Version: *all[at]})
		}
	}
	return ended, originals
}

// isCopy reports whether a row that was found is another execution's. Of two that were both found, one is the original.
func (r *LedgerRules) isCopy(found, other *Version) bool {
	return other.ID() != found.ID() && (!other.Deleted || other.isResult()) && (!other.asFound() || other.ID().compare(found.ID()) < 0) &&
		compareRows(found.Row, other.Row, r.Local) == 0
}

// Apply makes a plan the entry's state, and returns the versions that it retires.
// If the plan writes the table, stored is the row as the table then holds it.
func (r *LedgerRules) Apply(e *Entry, p Plan, stored Row) (retired []*Known) {
	if p.Writes {
		table := Table{Mark: p.news.Mark}
		if p.shown != nil {
			table.State, table.Shown, table.Stored = Showing, p.shown, stored
		}
		e.Ahead = append(e.Ahead, table)
	}
	// A replaced version stays until capture has passed this merge: an earlier write is judged by what the region knew then.
	versions := slices.Clone(p.kept)
	for _, v := range e.Versions {
		replaces := func(w *Known) bool { return w.ID() == v.ID() && w.Arrived > max(v.Arrived, p.at.Commit) }
		if v != e.Table.Shown && !slices.Contains(p.kept, v) && slices.ContainsFunc(p.kept, replaces) {
			versions = append(versions, v)
		}
	}
	e.Versions, e.Unjudged = versions, false
	// Only a row that is kept waiting stands between a missing result and the table.
	e.Missing = e.Missing && (p.Waits || p.LeaseEnds != 0)
	// A run that is still unfinished may yet become the rival of a retired result.
	mayJoin := func(v *Known) bool { return v.State != Completed && v.beginning() < e.Past.Expiry }
	if e.Past.Expiry < p.news.Horizon && !slices.ContainsFunc(e.Versions, mayJoin) {
		e.Past = Past{}
	}
	e.updateDoubts(p.Result)
	return r.retire(e, p.at)
}

// updateDoubts keeps Doubts in step with the items that a merge opens, changes and withdraws.
func (e *Entry) updateDoubts(result Result) {
	settled := func(item ItemID) { e.Doubts = slices.DeleteFunc(e.Doubts, func(d ItemID) bool { return d == item }) }
	for _, owed := range result.Owed {
		item := owed.Item()
		if owed.Reason == LeaseExpired {
			e.Doubt(item)
		} else {
			settled(item)
		}
	}
	for _, w := range result.Withdrawn {
		if w.Only == "" || w.Only == LeaseExpired {
			settled(ItemID{w.Loser, w.Second})
		}
	}
	e.Doubts = slices.DeleteFunc(e.Doubts, func(d ItemID) bool {
		return !slices.ContainsFunc(e.Versions, func(v *Known) bool { return v.ID() == d.Loser })
	})
}

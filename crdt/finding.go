package crdt

import (
	"cmp"
	"slices"
)

// findingLifetime is how long a finding keeps its key's versions at least, so that its item can be proven again for each attempt.
const findingLifetime int64 = 7 * 24 * 3600e6

// Record returns the version by which a region tells the others that an effect has an item in its owner's
// region or, if undo is set, that it is about to be undone. key is a row with only the key's columns.
// Its Start is the effect's, so that the owner asks far enough back.
func (f Finding) Record(region string, undo bool, now int64, key Row) Version {
	return Version{
		Origin: f.Owner, Born: now, Start: f.Effect.Created, Stamp: now, Edit: now, Editor: region, Expiry: now + findingLifetime,
		Deleted: true, Replay: true, Effect: f.Effect.ID, Undo: undo, Manual: f.Manual, Row: key,
	}
}

// records are the findings that a key's ledger holds, the earliest first.
type records []*Version

// findRecords returns none once they have ended.
func findRecords(in Input) (found records) {
	for _, versions := range [][]Version{in.Hidden, in.Incoming} {
		for i := range versions {
			if versions[i].Effect != "" {
				found = append(found, &versions[i])
			}
		}
	}
	if len(found) == 0 {
		return nil
	}
	order := func(a, b *Version) int {
		return cmp.Or(cmp.Compare(a.Born, b.Born), cmp.Compare(a.Editor, b.Editor), cmp.Compare(a.Effect, b.Effect), compareBools(a.Undo, b.Undo), compareBools(a.Manual, b.Manual))
	}
	slices.SortStableFunc(found, order)
	if found = slices.CompactFunc(found, func(a, b *Version) bool { return order(a, b) == 0 }); found.end(in) < in.Horizon {
		return nil
	}
	return found
}

// end is the last expiry among the records and all that came before them. A later use of the key does not prolong them.
func (rs records) end(in Input) (end int64) {
	last := rs[len(rs)-1].Born
	if in.Shown != nil && in.Shown.Born <= last {
		end = in.Shown.Expiry
	}
	for _, v := range slices.Concat(in.Hidden, in.Incoming) {
		if v.Born <= last {
			end = max(end, v.Expiry)
		}
	}
	return end
}

// keep adds the records to a merge's result. Nothing of the key is forgotten until they end.
func (rs records) keep(in Input, out *Result) {
	if len(rs) > 0 {
		out.Hidden, out.Forget = append(out.Hidden, rs...), rs.end(in)
	}
}

// undone reports whether some region has meant to undo an effect. It never stands again.
func (rs records) undone(effect string) bool {
	return slices.ContainsFunc(rs, func(v *Version) bool { return v.Undo && v.Effect == effect })
}

// owner returns the region that the first record of an effect names, among those that are still in the mesh.
func (rs records) owner(effect string, regions []string) string {
	for _, v := range rs {
		if v.Effect == effect && slices.Contains(regions, v.Origin) {
			return v.Origin
		}
	}
	return ""
}

// RunItems names the items that the merge may have made for a finding's run.
func (f Finding) RunItems() []ItemID {
	if f.Run == nil {
		return nil
	}
	return []ItemID{{Loser: f.Run.ID()}, {f.Run.ID(), "effect " + f.Effect.ID}}
}

// RunItems names every item that the merge can make for some versions.
func (r *Rules) RunItems(versions []Version) (items []ItemID) {
	for i := range versions {
		if v := &versions[i]; !v.Replay {
			items = append(items, ItemID{Loser: v.ID()}, ItemID{v.ID(), AfterRecovery}, ItemID{v.ID(), afterDecline}, ItemID{v.ID(), r.nameOfSecond(v)})
		}
	}
	return items
}

// Explains reports whether an effect needs no question: a result that nothing has beaten names it.
func (r *Rules) Explains(versions []Version, e Effect) bool {
	return r.newSettling(Inquiry{Versions: versions}).effectStands(e)
}

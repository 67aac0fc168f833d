package crdt

import (
	"cmp"
	"slices"
)

// ReplayInterval is how long one record of a replay stands for the replays that follow it.
const ReplayInterval int64 = 100_000

// replayLifetime is how long a replay is kept in wait for a rival that had started, but not yet committed.
const replayLifetime int64 = 600_000_000

// NewReplay records that a region gave a client the stored answer of an execution. key is a row with only the key's columns.
func NewReplay(of ID, region string, now int64, key Row) Version {
	return Version{
		Origin: of.Origin, Born: of.Born, Stamp: of.Born, Edit: now, Editor: region, Expiry: now + replayLifetime,
		Deleted: true, Replay: true, Row: key,
	}
}

// lastReplays returns the last replay of each execution that has any. One that is Unseen counts as the last, since it says more.
func lastReplays(in Input) (last []*Version) {
	for _, versions := range [][]Version{in.Hidden, in.Incoming} {
		for i := range versions {
			if versions[i].Replay && versions[i].Effect == "" {
				last = append(last, &versions[i])
			}
		}
	}
	slices.SortStableFunc(last, func(a, b *Version) int {
		return cmp.Or(a.ID().compare(b.ID()), compareBools(b.Unseen, a.Unseen), cmp.Compare(b.Edit, a.Edit), cmp.Compare(b.Editor, a.Editor))
	})
	return slices.CompactFunc(last, func(a, b *Version) bool { return a.ID() == b.ID() })
}

// keepReplays hides the replays that may still bear on a verdict: while the key has hidden executions, or may get one.
func keepReplays(replays []*Version, horizon int64, out *Result) {
	contested := len(out.Hidden) > 0
	for _, v := range replays {
		if contested || v.Expiry >= horizon {
			out.Hidden = append(out.Hidden, v)
		}
		if !contested && v.Expiry >= horizon {
			out.Forget = max(out.Forget, v.Expiry)
		}
	}
}

// mayBeDeleted reports whether a result left some region's table with no record.
func (c contest) mayBeDeleted(v *Version) bool {
	replay := find(c.replays, v.ID())
	return replay != nil && replay.Unseen
}

// loserAnswered reports whether the last answer that the client got may be the loser's.
func (r *Rules) loserAnswered(c contest, loser, winner *Version) bool {
	// Only format 1 lets the later start lose. What its release has already judged keeps that verdict.
	startedLast := loser.start() > winner.start() && max(loser.Stamp, winner.Stamp) > r.Upgraded
	replay := find(c.replays, loser.ID())
	return startedLast || replay != nil && replay.Edit+ReplayInterval > winner.start()
}

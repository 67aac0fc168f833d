package crdt

import (
	"cmp"
	"slices"
)

// era is a run of executions whose lifetimes chain together. Executions of
// different eras cannot be rivals, so an era is kept or forgotten as a whole.
type era struct {
	members []*Version
	end     int64
}

// keptUntil is the horizon past which v bears on nothing. A deletion of format 1 or 2 may have no expiry.
// It is kept until just after its time, so that it shares an era with the run that took it over. A copy's end has no time of its own.
func (v *Version) keptUntil() int64 {
	if v.Deleted && v.Expiry == Never && !v.Found {
		return v.Edit + 1
	}
	return v.Expiry
}

func eras(known []*Version) []era {
	byBirth := slices.Clone(known)
	slices.SortFunc(byBirth, func(a, b *Version) int { return cmp.Compare(a.beginning(), b.beginning()) })
	var out []era
	for _, v := range byBirth {
		if len(out) == 0 || v.beginning() >= out[len(out)-1].end {
			out = append(out, era{end: v.keptUntil()})
		}
		last := &out[len(out)-1]
		last.members = append(last.members, v)
		last.end = max(last.end, v.keptUntil())
	}
	return out
}

// dropForgotten ignores what arrives of an era that this region has already
// judged and forgotten: a part of it could be judged differently from the whole.
func dropForgotten(known []*Version, in Input) []*Version {
	if !slices.ContainsFunc(known, func(v *Version) bool { return v.keptUntil() < in.Horizon }) {
		return known
	}
	stored := make(map[ID]bool, len(in.Hidden))
	for i := range in.Hidden {
		if !in.Hidden[i].Replay {
			stored[in.Hidden[i].ID()] = true
		}
	}
	var kept []*Version
	for _, era := range eras(known) {
		open := era.end >= in.Horizon ||
			slices.ContainsFunc(era.members, func(v *Version) bool { return stored[v.ID()] })
		for _, v := range era.members {
			if open || in.Shown != nil && in.Shown.ID() == v.ID() {
				kept = append(kept, v)
			}
		}
	}
	return kept
}

// keepHidden returns the versions to keep beside the shown one, and the
// horizon past which the first of them can go. A version that is kept beside its execution's
// winning one goes with that, whatever its own expiry: alone, it would be taken for the row.
func keepHidden(known, beside []*Version, shown *Version, horizon int64) (hidden []*Version, forget int64) {
	for _, era := range eras(known) {
		theirs := slices.DeleteFunc(slices.Clone(beside), func(v *Version) bool { return find(era.members, v.ID()) == nil })
		for _, v := range append(era.members, theirs...) {
			if v == shown || era.end < horizon {
				continue
			}
			hidden = append(hidden, v)
			if forget == 0 && era.end != Never {
				forget = era.end
			}
		}
	}
	return hidden, forget
}

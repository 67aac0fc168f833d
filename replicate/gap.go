package replicate

import (
	"cmp"
	"strings"

	"github.com/jackc/pglogrepl"

	"github.com/idemesh/idemesh/internal/db/merge"
)

// observed is what a session finds when it connects.
type observed struct {
	lineage merge.Lineage

	// listed is whether the peer counts this region among its own.
	listed bool

	slotExists, slotUsable bool
	confirmed, walEnd      pglogrepl.LSN
	nextXid                int64
	// markerSeq and acknowledged are from this region's marker in the peer's database.
	markerSeq, acknowledged int64
}

// completed fills in the parts of a lineage that the first release did not store, so that an upgrade is no gap.
func completed(stored, seen merge.Lineage) merge.Lineage {
	// A source that ends at its semicolon has the first release's triggers.
	if stored.Source == "" || strings.HasSuffix(stored.Source, ";") && strings.HasPrefix(seen.Source, stored.Source) {
		stored.Source = seen.Source
	}
	stored.LocalTable, stored.LocalSchema = cmp.Or(stored.LocalTable, seen.LocalTable), cmp.Or(stored.LocalSchema, seen.LocalSchema)
	return stored
}

// findGap returns why the stream cannot go on from a position, or "".
// START_REPLICATION itself would skip a gap without a word.
func findGap(at merge.Position, seen observed) string {
	was, is := at.Lineage, seen.lineage
	switch {
	case was.Peer == "":
		return "first copy"
	case was.Peer != is.Peer:
		return "the peer's database was promoted, restored or replaced"
	case was.Local != is.Local:
		return "this region's database was promoted, restored or replaced"
	case was.Table != is.Table:
		return "the peer's table was made anew"
	case was.MappingChanged != is.MappingChanged:
		return "the peer's mapping changed"
	case was.Source != is.Source:
		return "the peer's publications or triggers were changed"
	case was.LocalSchema != is.LocalSchema || was.LocalTable != is.LocalTable:
		return "this region's tables were restored or made anew"
	case was.Truncations != is.Truncations:
		return "this region's table was emptied"
	case !seen.slotExists:
		return "the slot is gone"
	case !seen.slotUsable:
		return "the slot was invalidated"
	case seen.markerSeq < at.MarkerSeq || seen.walEnd < max(at.LSN, at.SkipTo):
		return "the peer's database went back in time"
	case seen.acknowledged > at.Heard:
		return "this region's database went back in time"
	case seen.confirmed > max(at.LSN, at.SkipTo):
		return "the slot is ahead of what this region has applied"
	case at.SkipTo > at.LSN && seen.nextXid-at.AppliedXid > backlogXids:
		return "a catch-up was broken off too long ago"
	}
	return ""
}

// lostHistory reports whether this region's database may lack commits that it
// once had. That is always a gap too, though findGap may name another cause.
func lostHistory(at merge.Position, seen observed) bool {
	switch {
	case seen.acknowledged > at.Heard:
		return true
	case at.Lineage.Local == "":
		return at.Heard == 0 && seen.markerSeq > 0 // An earlier database read the peer under this name.
	}
	return at.Lineage.Local != seen.lineage.Local || at.Lineage.LocalSchema != seen.lineage.LocalSchema
}

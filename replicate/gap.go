package replicate

import "github.com/jackc/pglogrepl"

// lineage is the two histories that a position belongs to.
type lineage struct {
	// Peer and Local each name a cluster and its timeline.
	Peer  string `json:"peer"`
	Local string `json:"local"`
	// Table names the peer's adoption and its table.
	Table       string `json:"table"`
	Truncations int64  `json:"truncations"`
}

// sighting is what a session finds when it connects.
type sighting struct {
	lineage lineage

	slotExists, slotUsable bool
	confirmed, walEnd      pglogrepl.LSN
	// markerSeq and acknowledged are from this region's marker in the peer's database.
	markerSeq, acknowledged int64
}

// findGap returns why the stream cannot go on from a position, or "".
// START_REPLICATION itself would skip a gap without a word.
func findGap(at position, seen sighting) string {
	was, is := at.lineage, seen.lineage
	switch {
	case was == lineage{}:
		return "first copy"
	case was.Peer != is.Peer:
		return "the peer's database was promoted, restored or replaced"
	case was.Local != is.Local:
		return "this region's database was promoted, restored or replaced"
	case was.Table != is.Table:
		return "the peer's table was made anew"
	case was.Truncations != is.Truncations:
		return "this region's table was emptied"
	case !seen.slotExists:
		return "the slot is gone"
	case !seen.slotUsable:
		return "the slot was invalidated"
	case seen.markerSeq < at.markerSeq || seen.walEnd < at.lsn:
		return "the peer's database went back in time"
	case seen.acknowledged > at.heard:
		return "this region's database went back in time"
	case seen.confirmed > at.lsn:
		return "the slot is ahead of what this region has applied"
	}
	return ""
}

package replicate

import (
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/db/merge"
)

// fitting returns a position, and a peer from which it can go on.
func fitting() (merge.Position, observed) {
	lineage := merge.Lineage{Peer: "1/1", Local: "2/1", Table: "i/3", Source: "4.5", LocalTable: 6, LocalSchema: 7, Truncations: 1}
	return merge.Position{Lineage: lineage, LSN: 100, MarkerSeq: 10, Heard: 50},
		observed{lineage: lineage, slotExists: true, slotUsable: true, confirmed: 100, walEnd: 100, markerSeq: 10, acknowledged: 50}
}

func TestEachThingThatAPositionDependsOnIsAGap(t *testing.T) {
	for _, c := range []struct {
		change func(*observed)
		reason string
		lost   bool
	}{
		{func(*observed) {}, "", false},
		{func(o *observed) { o.confirmed, o.walEnd, o.markerSeq, o.acknowledged = 99, 101, 11, 49 }, "", false},
		{func(o *observed) { o.lineage.Peer = "1/2" }, "the peer's database was promoted, restored or replaced", false},
		{func(o *observed) { o.lineage.Local = "2/2" }, "this region's database was promoted, restored or replaced", true},
		{func(o *observed) { o.lineage.Table = "i/4" }, "the peer's table was made anew", false},
		{func(o *observed) { o.lineage.Source = "8.5" }, "the peer's publications or triggers were changed", false},
		{func(o *observed) { o.lineage.LocalTable++ }, "this region's tables were restored or made anew", false},
		{func(o *observed) { o.lineage.LocalSchema++ }, "this region's tables were restored or made anew", true},
		{func(o *observed) { o.lineage.Truncations++ }, "this region's table was emptied", false},
		{func(o *observed) { o.slotExists = false }, "the slot is gone", false},
		{func(o *observed) { o.slotUsable = false }, "the slot was invalidated", false},
		{func(o *observed) { o.markerSeq-- }, "the peer's database went back in time", false},
		{func(o *observed) { o.walEnd-- }, "the peer's database went back in time", false},
		{func(o *observed) { o.acknowledged++ }, "this region's database went back in time", true},
		{func(o *observed) { o.confirmed++ }, "the slot is ahead of what this region has applied", false},
	} {
		at, seen := fitting()
		c.change(&seen)
		if reason, lost := findGap(at, seen), lostHistory(at, seen); reason != c.reason || lost != c.lost {
			t.Errorf("%+v: got %q and %t, want %q and %t", seen, reason, lost, c.reason, c.lost)
		}
	}
	if _, seen := fitting(); findGap(merge.Position{}, seen) != "first copy" {
		t.Error("an empty position is not a first copy")
	}
}

func TestASlotThatACatchUpMovedIsNoGap(t *testing.T) {
	at, seen := fitting()
	at.SkipTo, seen.confirmed, seen.walEnd = 200, 200, 300
	if reason := findGap(at, seen); reason != "" {
		t.Errorf("the gap is %q", reason)
	}
	further, later, restored := seen, seen, seen
	restored.confirmed, restored.walEnd = at.LSN, 199
	if findGap(at, restored) == "" {
		t.Error("a log that ends before the catch-up's target is no gap")
	}
	further.confirmed++
	later.nextXid = backlogXids + 1
	if findGap(at, further) == "" || findGap(at, later) == "" {
		t.Error("a slot that moved further, or a scan that could not tell new rows from old, is no gap")
	}
}

func TestAPositionOfTheFirstReleaseIsNoGap(t *testing.T) {
	at, seen := fitting()
	at.Lineage.Source, at.Lineage.LocalTable, at.Lineage.LocalSchema = "", 0, 0
	at.Lineage = completed(at.Lineage, seen.lineage)
	if reason := findGap(at, seen); reason != "" || lostHistory(at, seen) {
		t.Errorf("the gap is %q", reason)
	}
}

func TestOnlyTheFirstReleasesTriggersAreReplacedWithoutAGap(t *testing.T) {
	for stored, gap := range map[string]bool{"4.5;": false, "4.5;ab": false, "4.5;a": true, "3.5;": true, incomplete: true} {
		at, seen := fitting()
		at.Lineage.Source, seen.lineage.Source = stored, "4.5;ab"
		at.Lineage = completed(at.Lineage, seen.lineage)
		if reason := findGap(at, seen); (reason != "") != gap {
			t.Errorf("from %q the gap is %q", stored, reason)
		}
	}
}

func TestAReaderKnowsWhenItWouldCountAsAStandby(t *testing.T) {
	for names, want := range map[string]bool{
		"": false, "walproposer": false, "ANY 1 (db2, db3)": false,
		"*": true, `FIRST 1 (db2, "*")`: true, `"Idemesh/2 Reader b"`: true,
	} {
		if CountsAsStandby(names) != want {
			t.Errorf("%q: want %t", names, want)
		}
	}
	if advanceIsDue(1, 1<<30, time.Second) || advanceIsDue(1, 1, time.Hour) || !advanceIsDue(1, 1<<30, time.Minute) || !advanceIsDue(1, 2, time.Hour) {
		t.Error("a stream must close only when its slot is behind, and not at once")
	}
}

package replicate

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// stuckAfter is how far capture may be behind before that is worth a word.
const stuckAfter = 10 * time.Second

// Trouble says why a region's own writes do not reach its ledger. Until they do, no peer hears of them, and it sends no compensation.
type Trouble struct {
	// What follows the region's name, and Next is the step to take.
	What, Next string
	// Cause is the agent's error, if capture has failed.
	Cause string
}

func (t *Trouble) String() string {
	if t.Cause != "" {
		return fmt.Sprintf("%s: %s; %s", t.What, strings.Join(strings.Fields(t.Cause), " "), t.Next)
	}
	return t.What + "; " + t.Next
}

// CaptureTrouble is nil while capture keeps up.
func (s *Status) CaptureTrouble() *Trouble {
	behind := time.Duration(s.Capture.BehindSeconds) * time.Second
	lacks := fmt.Sprintf("has not captured its writes of the last %v", behind)
	read := slices.ContainsFunc(s.Slots, func(slot SlotStatus) bool { return slot.Region != "" && slot.Active })
	switch {
	case s.PausedAt != nil:
		return &Trouble{What: "is paused since " + s.PausedAt.UTC().Format(time.RFC3339), Next: "when its upgrade is over, run `idemesh region resume` there"}
	case s.ReadOnly:
		return &Trouble{What: "has a read-only database, and takes no new key", Next: "turn default_transaction_read_only off, which a provider may have set because the disk is full"}
	case s.Capture.Error != "":
		return &Trouble{"cannot capture its writes", "remove the cause, and the agent goes on by itself", s.Capture.Error}
	case behind >= stuckAfter && !read:
		return &Trouble{What: lacks, Next: "nothing reads its slot, so start its agent, or see the log of the one that leads"}
	case behind >= stuckAfter:
		return &Trouble{What: lacks, Next: "look for a bulk write, a lock or a missing synchronous standby in its database"}
	case s.Capture.Gap == "adoption":
		return &Trouble{What: "has yet to scan the rows from before adoption", Next: "keep its agent running, and let the transactions that are open end"}
	case s.Capture.Gap != "":
		return &Trouble{What: "has lost its slot, and scans its table for what it missed", Next: "keep its agent running, and let the transactions that are open end"}
	}
	return nil
}

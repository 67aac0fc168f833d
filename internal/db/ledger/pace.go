package ledger

import "time"

const (
	// A table is busy if it had more than busyAbove commits in the last busyWindow.
	busyAbove  = 75
	busyWindow = 100 * time.Millisecond
	// gatherFor is how long a busy table's commits wait for others. A batch costs both regions about as much as twenty keys in it.
	gatherFor = 4 * time.Millisecond
)

// pace says how long a transaction may wait to be captured with later ones.
type pace struct {
	windowEnds time.Time
	commits    int
	busy       bool
}

func (p *pace) patience(end *Change, now time.Time) time.Duration {
	// A merge seldom brings anything to capture.
	if end.mark != 0 && end.n > 0 && !end.requests {
		return tick
	}
	if late := now.Sub(p.windowEnds); late > 0 {
		p.busy, p.windowEnds, p.commits = p.commits > busyAbove && late < busyWindow, now.Add(busyWindow), 0
	}
	if p.commits++; p.busy {
		return gatherFor
	}
	return 0
}

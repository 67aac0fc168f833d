package feed

import (
	"context"
	"time"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/keytable"
)

// reading is what a database's clock showed at some moment between two of this process's monotonic one.
type reading struct {
	clock           int64
	asked, answered time.Time
}

// readClock fails in a read-only database, whose table must get no rows from peers.
func readClock(ctx context.Context, conn keytable.Querier) (r reading, err error) {
	var readOnly bool
	r.asked = time.Now()
	err = conn.QueryRow(ctx, "SELECT "+keytable.NowSQL+", "+db.ReadOnlySQL).Scan(&r.clock, &readOnly)
	r.answered = time.Now()
	if readOnly {
		return r, db.ErrReadOnly
	}
	return r, err
}

// earliest and latest bound what the clock showed at another moment.
func (r reading) earliest(at time.Time) int64 { return r.clock + at.Sub(r.answered).Microseconds() }
func (r reading) latest(at time.Time) int64   { return r.clock + at.Sub(r.asked).Microseconds() }

// skew is 0 unless two clocks are sure to differ, and then the most by which they may.
func skew(a, b reading) int64 {
	at := a.asked
	if a.earliest(at) <= b.latest(at) && b.earliest(at) <= a.latest(at) {
		return 0
	}
	return max(a.latest(at)-b.earliest(at), b.latest(at)-a.earliest(at))
}

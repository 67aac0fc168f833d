package replicate

import (
	"errors"
	"strings"
	"time"

	"github.com/jackc/pglogrepl"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/slot"
	"github.com/idemesh/idemesh/internal/loop"
)

// Postgres takes a sender for a synchronous standby if synchronous_standby_names
// matches its name and its last status gave a flushed position. A reader must
// never be one: commits would wait for another region, and succeed without the
// real standby. Yet a slot lets go of the log only through such a position.
//
// So a status that gives one is followed, in the same write, by one that gives
// none. And while the setting matches, none is given at all. The stream then
// closes now and again, for SQL to advance the slot.

// CountsAsStandby reports whether a value of synchronous_standby_names matches a reader.
func CountsAsStandby(names string) bool {
	return strings.Contains(names, "*") || strings.Contains(strings.ToLower(names), " reader ")
}

// advanceIsDue reports whether a stream that confirms nothing should close. Each time costs a reconnection's worth of lag.
func advanceIsDue(slotAt, durable pglogrepl.LSN, openFor time.Duration) bool {
	return durable > slotAt+16<<20 && openFor > 15*time.Second || durable > slotAt && openFor > 10*time.Minute
}

func (r *receiver) sendStatus() error {
	s, socket := r.session, r.conn.Conn()
	r.lastStatus = time.Now()
	r.nextStatus = r.lastStatus.Add(loop.UntilNext(statusInterval))
	if lsn := pglogrepl.LSN(s.confirmable.Load()); lsn > s.slotAt {
		r.conn.Frontend().Send(slot.Status(lsn, lsn, false))
		s.slotAt = lsn
	}
	// Asking for a reply keeps a sender that is passing over a backlog from seeming silent.
	r.conn.Frontend().Send(slot.Status(s.durable.Load().LSN, 0, time.Since(r.heard) > time.Second))
	return errors.Join(socket.SetWriteDeadline(time.Now().Add(db.QuickTimeout)), r.conn.Frontend().Flush(), socket.SetReadDeadline(r.nextStatus))
}

// Package claim reads and writes the application's table on behalf of
// requests. Its writes pass through the trigger like any application's, and
// each names the execution that it is meant for, so none can touch a newer one.
package claim

import (
	"net/http"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// Execution is one run for one key.
type Execution struct {
	Key keytable.Key
	crdt.ID
}

// Response is a stored answer.
type Response struct {
	Status int
	Header http.Header
	// Body is nil if it was not kept, and empty if there was none.
	Body []byte
}

// Row is a key's row as it was read. Times are microseconds since 1970.
type Row struct {
	Execution
	State        crdt.State
	Edit, Expiry int64
	Fingerprint  string
	// Response has status 0 until the execution has answered.
	Response Response
	IfLost   IfLost
	Doubt    Doubt
	// Now is the database's clock just before the read.
	Now int64
	// Heard is how far, by its own clock, the origin's writes had arrived. It is
	// Now for a row of this region, or of one that has left the mesh.
	Heard int64
}

// IfLost says what follows if a run's outcome is lost. It is empty once
// nothing more is to be done, and in rows that the application writes.
type IfLost string

// The values of the if_lost column.
const (
	Hold  IfLost = "hold"
	Rerun IfLost = "rerun"
)

// Doubt says why an outcome is unknown. It is also the in_doubt item's reason.
type Doubt string

// The values of the doubt column.
const (
	LeaseExpired       = Doubt(crdt.LeaseExpired)
	Panicked     Doubt = "panic"
	TimedOut     Doubt = "timeout"
	NoAnswer     Doubt = "no_answer"
)

// Phase is what a row means for a request with its key.
type Phase int

// The phases of a key.
const (
	Absent Phase = iota
	Expired
	Running
	InDoubt
	Answered
)

// Vacant reports whether the key has no live row, so that a request may claim it.
func (p Phase) Vacant() bool { return p == Absent || p == Expired }

// Phase judges a row, which may be nil. A lease has lapsed only once the origin's writes have
// arrived up to its end, so lag and clock skew do not make a handler look dead.
func (r *Row) Phase(lease time.Duration) Phase {
	switch {
	case r == nil:
		return Absent
	case r.State == crdt.Pending && r.Doubt == "" && r.Edit+lease.Microseconds() > r.Heard && r.Expiry+lease.Microseconds() > r.Now:
		return Running
	case r.State == crdt.Pending && r.Doubt == "" && r.Edit+lease.Microseconds() > r.Now:
		return Running // The handler has outlived its key, and still renews.
	case r.Expiry <= r.Now:
		return Expired
	case r.State == crdt.Completed || r.State == crdt.Failed && r.Response.Status != 0:
		return Answered
	}
	return InDoubt
}

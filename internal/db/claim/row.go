// Package claim reads and writes the application's table on behalf of
// requests. It writes as any application might, and goes by the table's own columns.
// Each write names the claim that it is meant for, so none can touch a newer one.
package claim

import (
	"crypto/rand"
	"encoding/hex"
	"net/http"
	"strings"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// Execution is one run for one key.
type Execution struct {
	Key keytable.Key
	// Token is that of its Mark.
	Token string
}

// NewExecution names a run that has yet to claim its key.
func NewExecution(key keytable.Key) Execution { return Execution{key, rand.Text()} }

// Response is a stored answer.
type Response struct {
	Status int
	Header http.Header
	// Body is nil if it was not kept, and empty if there was none.
	Body []byte
}

// Row is a key's row as it was read. Times are microseconds since 1970.
type Row struct {
	Key keytable.Key
	Mark
	State       crdt.State
	Expiry      int64
	Fingerprint string
	// Response has status 0 until the execution has answered.
	Response Response
	Doubt    Doubt
	// Now is the database's clock just before the read.
	Now int64
	// Heard is how far, by its own clock, the writes of the mark's region had arrived.
	// It is Now for this region, and for one that has left the mesh.
	Heard int64
	// Version changes with every write. It is the row's xmin.
	Version string
}

// GaveAnswer reports whether an execution's row holds the answer that this one does.
func (r *Row) GaveAnswer(v *crdt.Version) bool {
	body, _ := v.Row.Get(bodyColumn)
	return strings.TrimPrefix(string(body), `\x`) == hex.EncodeToString(r.Response.Body)
}

// Doubt says why an outcome is unknown. It is also the in_doubt item's reason.
type Doubt string

// The values of the doubt column.
const (
	LeaseExpired = Doubt(crdt.LeaseExpired)
	Panicked     = Doubt(crdt.Panicked)
	TimedOut     = Doubt(crdt.TimedOut)
	NoAnswer     = Doubt(crdt.NoAnswer)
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

// Phase judges a row, which may be nil. A lease has lapsed only once its region's writes have
// arrived up to its end, so lag and clock skew do not make a handler look dead.
// A pending row without a token shows no signs of life, so only its own region can end it.
func (r *Row) Phase(lease time.Duration) Phase {
	if r == nil {
		return Absent
	}
	open, leaseEnd := r.State == crdt.Pending && r.Doubt == "", r.Renewed+lease.Microseconds()
	switch {
	case open && (r.Token == "" || leaseEnd > r.Heard) && r.Expiry+lease.Microseconds() > r.Now:
		return Running
	case open && leaseEnd > r.Now:
		return Running // The handler has outlived its key, and still renews.
	case r.State == crdt.Pending && r.Doubt != "" && r.Expiry > r.Heard:
		return InDoubt // Its region may have prolonged it.
	case r.Expiry <= r.Now:
		return Expired
	case r.State == crdt.Completed || r.State == crdt.Failed && r.Response.Status != 0:
		return Answered
	}
	return InDoubt
}

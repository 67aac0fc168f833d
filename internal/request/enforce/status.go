package enforce

import (
	"context"
	"net/http"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/admission"
)

// keyStatus is what a client may know of its key.
type keyStatus struct {
	State      string    `json:"state"`
	StatusCode int       `json:"status_code,omitempty"`
	Region     string    `json:"region"`
	ExpiresAt  time.Time `json:"expires_at,omitzero"`
}

var (
	errUnknownKey      = problem.New(http.StatusNotFound, CodeUnknownKey, "No request with this key is known. It never arrived, was released or has expired.")
	errPeerUnreachable = problem.New(http.StatusServiceUnavailable, "region-unreachable",
		"This key is not known here, and a region that may have seen it cannot be asked. Try again.").RetryAfter(time.Second)
)

// ServeStatus reports on the key that r's headers name. It runs and claims nothing.
func (rt *Route) ServeStatus(w http.ResponseWriter, r *http.Request) {
	rt.engine.Router.Gate.Serve(w, r, rt.Keys.Lane(r), func(r *http.Request) {
		var status *keyStatus
		refusal := admission.ErrOverloaded
		admission.Of(r.Context()).Turn(r.Context(), func() { status, refusal = rt.status(r) })
		if refusal != nil {
			problem.Write(w, refusal)
			return
		}
		admin.WriteJSON(w, status)
	})
}

func (rt *Route) status(r *http.Request) (*keyStatus, *problem.Problem) {
	key, refusal := rt.Keys.ReadHeader(r)
	if refusal != nil {
		return nil, refusal
	}
	if key == "" {
		return nil, problem.New(http.StatusBadRequest, "missing-key", "Send the key in the same header as with the request.")
	}
	// Even a drained peer must answer: a client that is told "unknown" may pay again with a new key.
	peers, _ := rt.engine.Router.PeersToAsk()
	row, refusal := rt.engine.find(r.Context(), key, peers)
	if refusal != nil {
		return nil, refusal
	}
	region, err := rt.engine.origin(r.Context(), row)
	if err != nil {
		return nil, rt.engine.failed(key, err).refusal
	}
	status := &keyStatus{State: "completed", StatusCode: row.Response.Status, Region: region}
	if row.Expiry != crdt.Never {
		status.ExpiresAt = time.UnixMicro(row.Expiry).UTC()
	}
	switch phase := rt.engine.phase(row); {
	case phase == claim.Running:
		status.State = "pending"
	case phase == claim.InDoubt:
		status.State = "in_doubt"
	case status.StatusCode == http.StatusAccepted:
		status.State = "accepted"
	case status.StatusCode >= 400:
		status.State = "failed"
	}
	return status, nil
}

// find returns the key's live row. Unless that is final, it asks peers for a later one.
// The key counts as unknown only if every peer but the optional ones answered.
func (e *Engine) find(ctx context.Context, key keytable.Key, peers []string, optional ...string) (*claim.Row, *problem.Problem) {
	row, err := e.read(ctx, key)
	complete := true
	final := e.phase(row) == claim.Answered && row.State == crdt.Completed && row.Response.Status != http.StatusAccepted
	if err == nil && !final && len(peers) > 0 {
		var refusal *problem.Problem
		if complete, refusal = e.Router.Gather(ctx, key, peers, optional...); refusal != nil {
			return nil, refusal
		}
		row, err = e.read(ctx, key)
	}
	switch phase := e.phase(row); {
	case err != nil:
		return nil, e.failed(key, err).refusal
	case !phase.Vacant():
		return row, nil
	case !complete:
		return nil, errPeerUnreachable
	}
	return nil, errUnknownKey
}

package dashboard

import (
	"context"
	"slices"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/mesh/replicate"
	"github.com/idemesh/idemesh/internal/request/forward"
)

// regionReport is a region's state as the page and other regions' dashboards expect it.
type regionReport struct {
	Version       string  `json:"version"`
	LagSLOSeconds float64 `json:"lag_slo_seconds"`
	// WALLimit is in bytes; 0 is no limit.
	WALLimit      int64            `json:"wal_limit"`
	Routing       forward.Status   `json:"routing"`
	OnUnreachable string           `json:"on_unreachable"`
	History       series           `json:"history"`
	Onsets        map[string]onset `json:"onsets"`

	// With a DatabaseError, Status and Queue are empty.
	DatabaseError string `json:"database_error,omitempty"`
	replicate.Status
	Queue *compensation.Summary `json:"queue"`
}

// report never fails: a region whose database is down still has much to say.
func (d *Dashboard) report(ctx context.Context, _ struct{}) (regionReport, error) {
	state, err := d.Read(ctx, d.Pool)
	r := d.reportOf(state.Status, err)
	r.Routing, r.History, r.Onsets = *state.Routing, d.history.read(), d.onsets.read()
	if err == nil {
		r.Queue = &state.Compensations
	}
	return *r, nil
}

func (d *Dashboard) reportOf(status replicate.Status, err error) *regionReport {
	r := &regionReport{
		Version: d.Version, LagSLOSeconds: d.Config.LagSLO.Seconds(), WALLimit: int64(d.Config.Replication.MaxRetainedWAL), OnUnreachable: d.Config.OnUnreachable,
	}
	if err != nil {
		r.DatabaseError = err.Error()
		return r
	}
	r.Status = status
	// No lag can meet an SLO of 0, which only has routing ask about each key. The alert takes one second too.
	if r.LagSLOSeconds == 0 {
		r.LagSLOSeconds = 1
		for i, link := range r.Peers {
			r.Peers[i].WithinSLO = link.LagSeconds != nil && *link.LagSeconds <= 1
		}
	}
	for _, region := range d.Config.Peers() {
		if !slices.ContainsFunc(r.Peers, func(link replicate.PeerStatus) bool { return link.Region == region }) {
			r.Peers = append(r.Peers, replicate.PeerStatus{Region: region, Error: "it is not a known peer"})
		}
	}
	return r
}

package dashboard

import (
	"context"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/mesh/replicate"
	"github.com/idemesh/idemesh/internal/request/forward"
)

// regionReport is a report.Region as the page and other regions' dashboards, of any release, expect it.
type regionReport struct {
	Version       string  `json:"version"`
	LagSLOSeconds float64 `json:"lag_slo_seconds"`
	// WALLimit is in bytes; 0 is no limit.
	WALLimit      int64          `json:"wal_limit"`
	Routing       forward.Status `json:"routing"`
	OnUnreachable string         `json:"on_unreachable"`
	History       series         `json:"history"`

	// With a DatabaseError, Status and Queue are empty.
	DatabaseError string `json:"database_error,omitempty"`
	replicate.Status
	Queue *compensation.Summary `json:"queue"`
}

// report never fails: a region whose database is down still has much to say.
func (d *Dashboard) report(ctx context.Context, _ struct{}) (regionReport, error) {
	state, err := d.Read(ctx, d.Pool)
	r := regionReport{
		Version: d.Version, LagSLOSeconds: state.LagSLOSeconds, WALLimit: int64(d.Config.Replication.MaxRetainedWAL),
		Routing: *state.Routing, OnUnreachable: d.Config.OnUnreachable, History: d.history.read(),
	}
	if err != nil {
		r.DatabaseError = err.Error()
	} else {
		r.Status, r.Queue = state.Status, &state.Compensations
	}
	return r, nil
}

package dashboard

import (
	"context"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/replicate"
)

// report is what a region says of itself.
type report struct {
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
func (d *Dashboard) report(ctx context.Context, _ struct{}) (report, error) {
	var r report
	status, err := d.Replicator.Status(ctx)
	var queue compensation.Summary
	if err == nil {
		queue, err = d.Queue.Summary(ctx)
	}
	if err != nil {
		r.DatabaseError = err.Error()
	} else {
		r.Status, r.Queue = status, &queue
	}
	r.Version, r.LagSLOSeconds, r.WALLimit = d.Version, d.Config.LagSLO.Seconds(), int64(d.Config.Replication.MaxRetainedWAL)
	r.Routing, r.OnUnreachable, r.History = d.Router.Status(), d.Config.OnUnreachable, d.history.read()
	return r, nil
}

package agent

import (
	"context"
	"net/http"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/report"
)

// StatusPath is where an agent serves its Status.
const StatusPath = "/v1/status"

// Status is what an agent reports of its region.
type Status = report.Region

func (a *agent) addStatus(context.Context) error {
	a.reports = &report.Source{Config: a.Config, Version: a.Version, Replicator: a.replicator, Overrides: a.book, Router: a.router}
	a.admin.Handle("GET "+StatusPath, admin.Serve(func(r *http.Request) (*Status, error) { return a.reports.Read(r.Context(), a.pool) }))
	return nil
}

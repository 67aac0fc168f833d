package failover

import (
	"context"
	"net/http"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/mesh/failover/override"
)

// Path is where the admin API serves overrides.
const Path = "/v1/overrides"

// History is the audit trail, newest first.
type History struct {
	Events []override.Event `json:"events"`
}

// Mount adds the admin API's routes. The caller guards the mux.
func (s *Service) Mount(mux *http.ServeMux) {
	mux.Handle("GET "+Path, admin.Serve(func(*http.Request) (override.Listing, error) { return s.Book.State().Listing, nil }))
	mux.Handle("GET "+Path+"/history", admin.Serve(func(r *http.Request) (History, error) {
		events, err := override.History(r.Context(), s.Store.Pool())
		return History{events}, err
	}))
	mux.Handle("GET "+Path+"/risk", admin.Serve(func(r *http.Request) (Risk, error) {
		return s.Risk(r.Context(), r.URL.Query().Get("from"), r.URL.Query().Get("to"))
	}))
	mux.Handle("POST "+Path, serveChange(s.Set))
	mux.Handle("POST "+Path+"/clear", serveChange(s.Clear))
}

func serveChange[Request any](change func(context.Context, Request) (Outcome, error)) http.Handler {
	return admin.Serve(func(r *http.Request) (Outcome, error) {
		request, err := admin.ReadJSON[Request](r)
		if err != nil {
			return Outcome{}, err
		}
		return change(r.Context(), request)
	})
}

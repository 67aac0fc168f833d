package failover

import (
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
	mux.Handle("POST "+Path, admin.Serve(s.setRequest))
	mux.Handle("POST "+Path+"/clear", admin.Serve(s.clearRequest))
}

func (s *Service) setRequest(r *http.Request) (Outcome, error) {
	request, err := admin.ReadJSON[SetRequest](r)
	if err != nil {
		return Outcome{}, err
	}
	request.Author = admin.Actor(r, request.Author)
	return s.Set(r.Context(), request)
}

func (s *Service) clearRequest(r *http.Request) (Outcome, error) {
	request, err := admin.ReadJSON[ClearRequest](r)
	if err != nil {
		return Outcome{}, err
	}
	request.Author = admin.Actor(r, request.Author)
	return s.Clear(r.Context(), request)
}

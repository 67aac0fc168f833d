package enforce

import (
	"encoding/json"
	"maps"
	"net/http"
	"slices"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/requestkey"
)

// Scopes finds a gateway's routes for calls that are about a key, and so match
// none of them. Add all routes before serving.
type Scopes struct{ routes map[string]*Route }

// Add registers a route. Of those that share a scope, the first stands for all.
func (s *Scopes) Add(scope string, route *Route) {
	if s.routes == nil {
		s.routes = map[string]*Route{}
	}
	if s.routes[scope] == nil {
		s.routes[scope] = route
	}
}

// named takes "" for the only scope, if there is only one.
func (s *Scopes) named(scope string) (string, *Route, *problem.Problem) {
	scopes := slices.Sorted(maps.Keys(s.routes))
	if scope == "" && len(scopes) == 1 {
		scope = scopes[0]
	}
	if route := s.routes[scope]; route != nil {
		return scope, route, nil
	}
	return "", nil, problem.New(http.StatusBadRequest, "unknown-scope", "Give as scope that of a route with mode enforce: one of %q.", scopes)
}

// ServeStatus is Route.ServeStatus for the route that the query's scope names.
func (s *Scopes) ServeStatus(w http.ResponseWriter, r *http.Request) {
	_, route, refusal := s.named(r.URL.Query().Get("scope"))
	if refusal != nil {
		problem.Write(w, refusal)
		return
	}
	route.ServeStatus(w, r)
}

// Finishing is the body of POST /v1/keys/finish.
type Finishing struct {
	Tenant string `json:"tenant"`
	Scope  string `json:"scope"`
	Key    string `json:"key"`
	// Region, if given, is the one that answered 202.
	Region  string            `json:"region"`
	Status  int               `json:"status"`
	Headers map[string]string `json:"headers"`
	// At most one of these is given.
	JSON   json.RawMessage `json:"json"`
	Base64 []byte          `json:"base64"`
}

// ServeFinish is Route.Finish for administrators.
func (s *Scopes) ServeFinish(w http.ResponseWriter, r *http.Request) {
	if err := s.finish(r); err != nil {
		problem.Write(w, problem.From(err))
		return
	}
	w.WriteHeader(http.StatusNoContent)
}

func (s *Scopes) finish(r *http.Request) error {
	limit := int64(admin.MaxBody)
	for _, route := range s.routes {
		limit = admin.MaxBody + 2*int64(route.engine.Config.Requests.MaxResponse)
	}
	call, err := admin.ReadJSONUpTo[Finishing](r, limit)
	if err != nil {
		return err
	}
	scope, route, refusal := s.named(call.Scope)
	if refusal != nil {
		return refusal
	}
	answer := claim.Response{Status: call.Status, Header: http.Header{}, Body: call.Base64}
	if call.JSON != nil {
		if call.Base64 != nil {
			return problem.New(http.StatusBadRequest, "bad-answer", "Give the answer's body as json or as base64, not both.")
		}
		answer.Body = call.JSON
		answer.Header.Set("Content-Type", "application/json")
	}
	for name, value := range call.Headers {
		answer.Header.Set(name, value)
	}
	if refusal := route.Finish(r.Context(), requestkey.Fields{Tenant: call.Tenant, Scope: scope, Key: call.Key}, call.Region, answer); refusal != nil {
		return refusal
	}
	return nil
}

package enforce

import (
	"cmp"
	"errors"
	"net/http"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/admission"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/request/requestkey"
	"github.com/idemesh/idemesh/routing"
)

// Route enforces the keys of one kind of request.
type Route struct {
	engine *Engine
	// settings have their defaults filled in.
	settings config.Enforcement
	Keys     *requestkey.Reader
}

// Route checks a route's settings against the table.
func (e *Engine) Route(spec requestkey.Spec, settings config.Enforcement) (*Route, error) {
	if _, err := e.Config.Mapping(spec.Table); err != nil {
		return nil, err
	}
	if err := cmp.Or(settings.Validate(), e.Use(spec.Table)); err != nil {
		return nil, err
	}
	spec.Replays, spec.Quorum = true, settings.Quorum
	keys, err := forward.KeyReader(spec, e.Store)
	if err != nil {
		return nil, err
	}
	mapping := e.Store.Table(spec.Table).Mapping
	if mapping.Expires == "" && settings.TTL != 0 && settings.TTL != mapping.TTL {
		return nil, errors.New("ttl needs an expiry column: this table keeps every key for table.ttl")
	}
	settings.TTL = cmp.Or(settings.TTL, mapping.TTL, config.DefaultTTL)
	settings.Timeout = cmp.Or(settings.Timeout, config.DefaultTimeout)
	if len(settings.ReleaseOn) == 0 {
		settings.ReleaseOn = []int{http.StatusUnauthorized, http.StatusForbidden, http.StatusTooManyRequests}
	}
	return &Route{engine: e, settings: settings, Keys: keys}, nil
}

// Handler calls next at most once for each key, unless the key is released or the route has Rerun.
func (rt *Route) Handler(next http.Handler) forward.Handler {
	return func(w http.ResponseWriter, r *http.Request, key keytable.Key) {
		if key == "" {
			next.ServeHTTP(w, r)
			return
		}
		began, result := time.Now(), inDoubt // What it stays if next panics.
		defer func() { rt.engine.record(r.Context(), key, result, began) }()
		result = rt.serve(w, r, key, next)
	}
}

func (rt *Route) serve(w http.ResponseWriter, r *http.Request, key keytable.Key, next http.Handler) outcome {
	limit, asked := int64(rt.engine.Config.Requests.MaxBody), payload{}
	r, body, refusal := requestkey.Buffer(w, r, limit)
	if refusal == nil {
		asked, refusal = payloadOf(r, body, limit)
	}
	if refusal != nil {
		problem.Refuse(w, r, refusal)
		if refusal.Status == http.StatusServiceUnavailable {
			return unadmitted
		}
		return invalid
	}
	a := rt.decide(r.Context(), key, asked)
	switch {
	case a.refusal != nil:
		problem.Write(w, a.refusal)
	case a.outcome == replayed:
		admission.Of(r.Context()).Send(w, len(a.answer.Body), func() { rt.engine.replay(w, r, a.answer) })
	case a.outcome == forwarded:
		rt.engine.Router.Forward(w, r, key, a.holder, routing.QuorumHolder)
	default:
		return a.execution.run(w, r, next)
	}
	return a.outcome
}

package idempotency

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/request/enforce"
	"github.com/idemesh/idemesh/internal/request/requestkey"
	"github.com/idemesh/idemesh/internal/request/tracing"
)

// RouteOptions describe one kind of request. Only Scope is required.
type RouteOptions struct {
	// Scope keeps this route's keys apart from those of others, as in "payment.capture".
	Scope string
	// RequireKey refuses a request without a key, which otherwise just runs.
	RequireKey bool
	// TTL is how long a key is kept: by default table.ttl, or else 24 hours.
	TTL time.Duration
	// Timeout is when a handler counts as hung, by default after a minute. Its
	// context is then cancelled, and its key is in doubt unless it still succeeds.
	Timeout time.Duration
	// Rerun lets a retry run again when the first outcome is unknown. Set it only
	// for a handler that is safe to repeat.
	Rerun bool
	// Quorum runs a key only once a majority of regions have granted it, so never
	// twice. A new key costs a round trip to the nearest peer, and is refused with
	// 503 where there is no majority. It excludes Rerun.
	Quorum bool
	// ReleaseOn lists the statuses that mean that nothing ran, and free the key.
	// The default is 401, 403 and 429.
	ReleaseOn []int
	// Columns holds templates, such as "{tenant}:{key}", for the key columns of an
	// adopted table. It adds to gateway.columns.
	Columns map[string]string
	// Key says where requests carry their key: by default in gateway.key_header.
	Key KeySource
	// Table is a label under `tables`. By default it is the file's only table, or else the one labelled default.
	Table string
}

// KeySource is a place in a request. At most one field is set.
type KeySource struct {
	Header string
	// JSON is a path into a JSON body, such as "payment.idempotency_key" or "events.0.id".
	JSON string
	// Form is a field of a URL-encoded or multipart body.
	Form string
}

// Route enforces the keys of one kind of request. It is safe for concurrent use.
type Route struct {
	engine *enforce.Engine
	route  *enforce.Route
	scope  string
}

// Route checks opts against the table.
func (s *Service) Route(opts RouteOptions) (*Route, error) {
	if err := checkScope(opts.Scope); err != nil {
		return nil, err
	}
	key := config.KeySource(opts.Key)
	if err := key.Validate(); err != nil {
		return nil, fmt.Errorf("idempotency: route %q: %w", opts.Scope, err)
	}
	spec := s.keySpec(config.Route{Table: opts.Table, Scope: opts.Scope, Columns: opts.Columns, RequireKey: opts.RequireKey, Key: key, TTL: opts.TTL})
	route, err := s.engine.Route(spec, config.Enforcement{
		TTL: opts.TTL, Timeout: opts.Timeout, Rerun: opts.Rerun, ReleaseOn: opts.ReleaseOn, Quorum: opts.Quorum,
	})
	if err == nil {
		err = s.joinScope([2]string{spec.Table, opts.Scope}, opts.Quorum)
	}
	if err != nil {
		return nil, fmt.Errorf("idempotency: route %q: %w", opts.Scope, err)
	}
	return &Route{s.engine, route, opts.Scope}, nil
}

// joinScope refuses a route that would run a quorum route's keys without a vote, whichever of the two comes first.
func (s *Service) joinScope(scope [2]string, quorum bool) error {
	s.quorumMutex.Lock()
	defer s.quorumMutex.Unlock()
	if other, known := s.quorum[scope]; known && other != quorum {
		return errors.New("another route has this scope, and only one of the two takes a vote: give both Quorum, or each its own scope")
	}
	s.quorum[scope] = quorum
	return nil
}

func checkScope(scope string) error {
	if scope == "" {
		return errors.New(`idempotency: a scope is required, such as "payment.capture"`)
	}
	return nil
}

// Wrap is the middleware. It calls next at most once for each key of a POST,
// PUT, PATCH or DELETE, unless the key is released or the route has Rerun. It
// passes other methods through.
//
// For a request with a key, next's context is not cancelled when the client
// leaves, and what it writes is held back until it returns and that is stored.
// It must write a status or a body: if it writes nothing, its key is in doubt.
func (r *Route) Wrap(next http.Handler) http.Handler {
	return tracing.Handler(r.engine.Tracer, r.engine.Config.Region, r.engine.Router.Wrap(r.route.Keys, r.route.Handler(next)))
}

// StatusHandler tells a client what became of its key, and runs nothing. The
// request names its key and tenant as one to the route does. Mount it for GET,
// behind the same authentication.
func (r *Route) StatusHandler() http.Handler { return http.HandlerFunc(r.route.ServeStatus) }

// Response is an answer to be replayed.
type Response struct {
	Status int
	Header http.Header
	Body   []byte
}

// Finish gives a key that was answered with 202 its final answer, from any
// region. Giving the same answer again does nothing. tenant is empty for a
// single-tenant API.
//
// It fails with [ErrUnknownKey], [ErrInFlight] if the 202 is not stored yet,
// [ErrInDoubt] or [ErrAlreadyFinal]. Where there are several regions, the answer
// goes to the run whose 202 has the same table.effect, or it fails with
// [ErrAmbiguous]: prefer [Route.FinishRun].
func (r *Route) Finish(ctx context.Context, tenant, key string, final Response) error {
	return r.FinishRun(ctx, "", tenant, key, final)
}

// FinishRun is [Route.Finish] for the run that answered 202 in the named region.
func (r *Route) FinishRun(ctx context.Context, region, tenant, key string, final Response) error {
	if refusal := r.route.Finish(ctx, requestkey.Fields{Tenant: tenant, Scope: r.scope, Key: key}, region, claim.Response(final)); refusal != nil {
		return publicError(refusal)
	}
	return nil
}

// MarkNotRun tells the middleware that the request whose context is ctx had no
// effect. Its answer is sent but not stored, and a retry runs. Call it before
// writing the answer. For a request without a key it does nothing.
func MarkNotRun(ctx context.Context) { enforce.MarkNotRun(ctx) }

// MarkInDoubt is MarkNotRun for a request that may or may not have had its
// effect, as after a timeout at a payment provider. Retries are told so.
// If both are called, in either order, the key is in doubt.
func MarkInDoubt(ctx context.Context) { enforce.MarkInDoubt(ctx) }

// Package gateway is the reverse proxy in front of a region's application.
package gateway

import (
	"cmp"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/admission"
	"github.com/idemesh/idemesh/internal/request/enforce"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/request/requestkey"
)

// startWait is how long a request that needs the database waits for Start.
const startWait = 5 * time.Second

// Options are the parts of a Gateway that need no database.
type Options struct {
	Config *config.Config
	Logger *slog.Logger
	Gate   *admission.Gate
	// Registerer may be nil.
	Registerer prometheus.Registerer
	// Drain, unless it is nil, forwards a drained region's requests until Start.
	Drain *forward.Router
}

// Gateway routes the requests that match a route, and passes all others to the upstream.
type Gateway struct {
	Options
	routes    []*route
	patterns  *http.ServeMux
	unmatched *unmatched
	upstream  *upstream
	// auth is nil without gateway.auth.
	auth *authenticator
	// statusPath is empty if no route is enforced.
	statusPath string

	// started is closed by Start, which sets the fields below and those of the routes.
	started chan struct{}
	router  *forward.Router
	scopes  *enforce.Scopes
}

type route struct {
	settings config.Route
	spec     requestkey.Spec
	http.Handler
	keys *requestkey.Reader
}

// New returns a gateway that passes on what matches no route. The routes need Start.
func New(opts Options) (_ *Gateway, err error) {
	g := &Gateway{Options: opts, patterns: http.NewServeMux(), started: make(chan struct{})}
	settings := &opts.Config.Gateway
	if g.upstream, err = newUpstream(opts.Config, opts.Logger); err != nil {
		return nil, err
	}
	if settings.Auth.URL != "" {
		if g.auth, err = newAuthenticator(settings, g.upstream.reused, opts.Gate, opts.Logger); err != nil {
			return nil, err
		}
	}
	if settings.Enforces() {
		g.statusPath = opts.Config.Requests.StatusPath
	}
	for _, settings := range settings.Routes {
		r := &route{settings: settings, spec: requestkey.SpecOf(opts.Config, settings)}
		g.patterns.Handle(settings.Pattern(), r)
		g.routes = append(g.routes, r)
	}
	g.unmatched = newUnmatched(g.routes, opts.Logger, opts.Registerer)
	return g, nil
}

// Start checks the routes against the table, and begins to serve them. It adds
// the enforced ones to scopes. engine may be nil if there are none.
func (g *Gateway) Start(router *forward.Router, engine *enforce.Engine, scopes *enforce.Scopes) error {
	g.router, g.scopes = router, scopes
	for _, r := range g.routes {
		if err := g.connect(r, engine); err != nil {
			return fmt.Errorf("gateway route %q: %w", r.settings.Match, err)
		}
	}
	close(g.started)
	return nil
}

func (g *Gateway) connect(r *route, engine *enforce.Engine) (err error) {
	if r.keys, err = forward.KeyReader(r.spec, g.router.Store); err != nil {
		return err
	}
	keyed := g.upstream.routed(r.settings.Timeout)
	if r.settings.Mode == config.ModeEnforce {
		enforced, err := engine.Route(r.spec, r.settings.Enforcement())
		if err != nil {
			return err
		}
		g.scopes.Add(r.spec.Scope, enforced)
		keyed = withoutGRPC(enforced.Handler(g.upstream.enforced()))
	}
	r.Handler = g.router.Wrap(r.keys, func(w http.ResponseWriter, r *http.Request, key keytable.Key) {
		w = keepRoutingHeaders(w)
		if key == "" {
			g.upstream.serveUnkeyed(w, r)
		} else {
			keyed(w, r, key)
		}
	})
	return nil
}

// withoutGRPC refuses what cannot be replayed: a call's status is in its trailers, which are not stored.
func withoutGRPC(next forward.Handler) forward.Handler {
	return func(w http.ResponseWriter, r *http.Request, key keytable.Key) {
		if forward.IsGRPC(r) {
			problem.Write(w, problem.New(http.StatusNotImplemented, "grpc-not-enforced", "gRPC answers cannot be replayed. Nothing ran. Give this route mode route."))
			return
		}
		next(w, r, key)
	}
}

// Routes reports whether the gateway does more with r than pass it on.
func (g *Gateway) Routes(r *http.Request) bool { return g.asksStatus(r) || g.match(r) != nil }

func (g *Gateway) asksStatus(r *http.Request) bool {
	return g.statusPath != "" && r.URL.Path == g.statusPath && (r.Method == http.MethodGet || r.Method == http.MethodHead)
}

func (g *Gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if crossesOrigins(r) {
		arrived := r
		w = &amender{ResponseWriter: w, amend: func(header http.Header) { g.allowBrowser(arrived, header) }}
	}
	matched, asksStatus := g.match(r), g.asksStatus(r)
	if matched == nil && !asksStatus {
		g.unmatched.note(r)
		g.upstream.serveUnkeyed(w, r)
		return
	}
	if matched != nil {
		r = matched.spec.KeepHeaders(r) // Auth and a drained region's forward come before the key is read.
	}
	if g.auth != nil {
		if r = g.auth.authenticate(w, r); r == nil {
			return
		}
	}
	switch {
	case !g.awaitStart(w, r):
	case asksStatus:
		g.scopes.ServeStatus(w, r)
	default:
		matched.ServeHTTP(w, r)
	}
}

// awaitStart reports whether the routes can be served. If not, it has answered r.
func (g *Gateway) awaitStart(w http.ResponseWriter, r *http.Request) bool {
	select {
	case <-g.started:
		return true
	default:
	}
	for deadline := time.Now().Add(startWait); time.Now().Before(deadline) && r.Context().Err() == nil; {
		if g.Drain != nil && g.Drain.ForwardIfDrained(w, r) {
			return false
		}
		select {
		case <-g.started:
			return true
		case <-time.After(100 * time.Millisecond):
		}
	}
	problem.Refuse(w, r, forward.ErrDatabaseUnavailable)
	return false
}

// Grace returns how long a shutdown must wait for every keyed request to have had its route's timeout.
func (g *Gateway) Grace() time.Duration {
	longest := unkeyedGrace
	for _, r := range g.routes {
		longest = max(longest, cmp.Or(r.settings.Timeout, config.DefaultTimeout))
	}
	// A request may first wait for its key, and then has to store its outcome.
	return g.Config.Requests.Wait + longest + 10*time.Second
}

// EndStreams begins a shutdown: it ends the streams without a key, which would only hold it up.
func (g *Gateway) EndStreams() { g.upstream.stop() }

// Close drops the idle connections to the upstream.
func (g *Gateway) Close() {
	g.upstream.reused.CloseIdleConnections()
	g.upstream.careful.reused.CloseIdleConnections()
}

// keepRoutingHeaders keeps the router's headers on the final answer. ReverseProxy clears
// all headers after an interim one, such as 100 Continue.
func keepRoutingHeaders(w http.ResponseWriter) http.ResponseWriter {
	region, reason := w.Header()[forward.RegionHeader], w.Header()[forward.ReasonHeader]
	return &amender{ResponseWriter: w, amend: func(header http.Header) {
		if header[forward.RegionHeader] == nil {
			header[forward.RegionHeader], header[forward.ReasonHeader] = region, reason
		}
	}}
}

// amender has amend edit the headers of the final answer, just before they are sent.
type amender struct {
	http.ResponseWriter
	amend   func(http.Header)
	amended bool
}

func (w *amender) WriteHeader(status int) {
	if !w.amended && status >= 200 {
		w.amended = true
		w.amend(w.Header())
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *amender) Write(data []byte) (int, error) {
	if !w.amended {
		w.WriteHeader(http.StatusOK)
	}
	return w.ResponseWriter.Write(data)
}

// Unwrap lets http.ResponseController flush and hijack.
func (w *amender) Unwrap() http.ResponseWriter { return w.ResponseWriter }

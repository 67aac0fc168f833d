// Package gateway is the reverse proxy in front of a region's application.
package gateway

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/request/requestkey"
)

// Options are a Gateway's parts.
type Options struct {
	Config *config.Gateway
	Store  *merge.Store
	Router *forward.Router
	Logger *slog.Logger
	// Enforce builds the handler of a route with `mode: enforce`. The proxy is
	// that route's own, to adjust.
	Enforce func(route config.Route, upstream *httputil.ReverseProxy) (forward.Handler, error)
}

// Gateway routes the requests that match a route, and passes all others to the upstream.
type Gateway struct {
	routes    *http.ServeMux
	router    *forward.Router
	upstream  *httputil.ReverseProxy
	transport *http.Transport
}

type route struct {
	http.Handler
	keys *requestkey.Reader
}

// New checks the routes against the table's key columns.
func New(opts Options) (*Gateway, error) {
	target, err := url.Parse(opts.Config.Upstream)
	if err != nil {
		return nil, err
	}
	g := &Gateway{routes: http.NewServeMux(), router: opts.Router, transport: &http.Transport{
		DialContext:         (&net.Dialer{Timeout: 5 * time.Second}).DialContext,
		TLSHandshakeTimeout: 5 * time.Second,
		MaxIdleConnsPerHost: 1024,
		// Below the keep-alive of common servers. A request that meets their
		// closing of a connection fails, since it may not be sent again.
		IdleConnTimeout:    1500 * time.Millisecond,
		DisableCompression: true,
	}}
	g.upstream = forward.NewProxy(target, g.transport, opts.Logger)
	g.upstream.ErrorHandler = upstreamFailed(opts.Logger)
	for _, settings := range opts.Config.Routes {
		r, err := g.newRoute(settings, opts)
		if err != nil {
			return nil, fmt.Errorf("gateway route %q: %w", settings.Match, err)
		}
		g.routes.Handle(settings.Match, r)
	}
	return g, nil
}

func (g *Gateway) newRoute(settings config.Route, opts Options) (*route, error) {
	keys, err := forward.KeyReader(requestkey.SpecOf(opts.Config, settings), opts.Store)
	if err != nil {
		return nil, err
	}
	serve := func(w http.ResponseWriter, r *http.Request, _ keytable.Key) { g.upstream.ServeHTTP(w, r) }
	if settings.Mode == config.ModeEnforce {
		upstream := *g.upstream
		if serve, err = opts.Enforce(settings, &upstream); err != nil {
			return nil, err
		}
	}
	return &route{keys: keys, Handler: opts.Router.Wrap(keys, func(w http.ResponseWriter, r *http.Request, key keytable.Key) {
		serve(withRoutingHeaders{w, w.Header()[forward.RegionHeader], w.Header()[forward.ReasonHeader]}, r, key)
	})}, nil
}

// Close drops the idle connections to the upstream.
func (g *Gateway) Close() { g.transport.CloseIdleConnections() }

func (g *Gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if matched := g.match(r); matched != nil {
		matched.ServeHTTP(w, r)
		return
	}
	g.upstream.ServeHTTP(w, r)
}

// match returns r's route, if it has one. It never redirects, as ServeMux would.
func (g *Gateway) match(r *http.Request) *route {
	if !config.Keyed(r.Method) {
		return nil
	}
	if matched := g.matchExactly(r); matched != nil {
		return matched
	}
	// The application may well take //payments, /payments/ and /payments for one
	// another, and an escaped slash for part of a segment or for a slash.
	for _, escaped := range slices.Compact([]string{r.URL.EscapedPath(), (&url.URL{Path: r.URL.Path}).EscapedPath()}) {
		clean := path.Clean("/" + escaped)
		spellings := []string{clean, clean + "/"}
		if strings.HasSuffix(escaped, "/") {
			slices.Reverse(spellings)
		}
		for _, spelling := range spellings {
			plain, _ := url.PathUnescape(spelling) // EscapedPath's escapes are valid.
			if matched := g.matchExactly(&http.Request{Method: r.Method, Host: r.Host, URL: &url.URL{Path: plain, RawPath: spelling}}); matched != nil {
				return matched
			}
		}
	}
	return nil
}

func (g *Gateway) matchExactly(r *http.Request) *route {
	handler, _ := g.routes.Handler(r)
	matched, _ := handler.(*route)
	return matched
}

func upstreamFailed(logger *slog.Logger) func(http.ResponseWriter, *http.Request, error) {
	return func(w http.ResponseWriter, _ *http.Request, err error) {
		if !errors.Is(err, context.Canceled) {
			logger.Warn("the upstream failed", "error", err)
		}
		failure := problem.New(http.StatusBadGateway, "upstream-unanswered", "The application gave no answer. The request may have run.")
		if forward.NotSent(err) {
			failure = problem.New(http.StatusBadGateway, "upstream-unreachable", "The application cannot be reached. Nothing ran.")
		}
		problem.Write(w, failure)
	}
}

// withRoutingHeaders keeps the router's headers on the final answer. ReverseProxy clears
// all headers after an interim one, such as 100 Continue.
type withRoutingHeaders struct {
	http.ResponseWriter
	region, reason []string
}

func (w withRoutingHeaders) WriteHeader(status int) {
	if header := w.Header(); header[forward.RegionHeader] == nil {
		header[forward.RegionHeader], header[forward.ReasonHeader] = w.region, w.reason
	}
	w.ResponseWriter.WriteHeader(status)
}

// Unwrap lets http.ResponseController flush and hijack.
func (w withRoutingHeaders) Unwrap() http.ResponseWriter { return w.ResponseWriter }

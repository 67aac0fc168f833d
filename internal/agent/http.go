package agent

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/dashboard"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/problem"
)

const (
	// adminGrace is how long requests on listen.agent may delay a shutdown.
	adminGrace   = 2 * time.Second
	probeTimeout = 3 * time.Second
)

// handler answers probes and scrapes from the start, and all else once the parts are there.
func (a *agent) handler() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(a.registry, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "ok") })
	mux.Handle("GET /readyz", a.onceStarted(http.HandlerFunc(a.serveReadiness)))
	mux.HandleFunc("GET /servingz", a.serveUsefulness)
	dashboard.MountPage(mux)
	guard := admin.Guard{Token: a.Config.AdminToken, Operators: a.Config.Operators}
	mux.Handle("/", a.onceStarted(guard.Private(a.admin)))

	// Peers prove themselves by signature, whatever name they call us by.
	root := http.NewServeMux()
	root.Handle(peer.Prefix, a.onceStarted(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { a.node.ServeHTTP(w, r) })))
	root.Handle("/", guard.Public(mux))
	return root
}

func (a *agent) onceStarted(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if reason := a.notReady.Load(); reason != nil {
			writeNotReady(w, *reason)
			return
		}
		next.ServeHTTP(w, r)
	})
}

// serveReadiness ignores the peers: a region that is cut off must go on serving.
func (a *agent) serveReadiness(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(r.Context(), probeTimeout)
	defer cancel()
	var readOnly bool
	if err := a.pool.QueryRow(ctx, "SELECT "+db.ReadOnlySQL).Scan(&readOnly); err != nil {
		writeNotReady(w, "the database does not answer: "+err.Error())
		return
	}
	if readOnly {
		writeNotReady(w, db.ErrReadOnly.Error())
		return
	}
	_, _ = fmt.Fprintln(w, "ready")
}

// serveUsefulness tells a load balancer whether to send requests. An outage of the database
// stops all of a region's agents alike, and their gateways still pass what does not need it.
// But an agent that the database has refused from its start must not replace one that works.
func (a *agent) serveUsefulness(w http.ResponseWriter, _ *http.Request) {
	if reason := a.notReady.Load(); reason != nil && !a.databaseDown.Load() {
		writeNotReady(w, *reason)
		return
	}
	_, _ = fmt.Fprintln(w, "serving")
}

func writeNotReady(w http.ResponseWriter, reason string) {
	problem.Write(w, problem.New(http.StatusServiceUnavailable, "not-ready", "Not ready: %s", reason).RetryAfter(time.Second))
}

// serve answers requests until ctx ends, and then lets those in flight finish
// for as long as grace.
func (p *process) serve(ctx context.Context, listener net.Listener, handler http.Handler, grace func() time.Duration) error {
	server := &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
		ErrorLog:          slog.NewLogLogger(p.options.Logger.Handler(), slog.LevelWarn),
	}
	server.Protocols = new(http.Protocols)
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetHTTP2(true)
	server.Protocols.SetUnencryptedHTTP2(true) // For gRPC.
	// Closing cancels the requests that outlast their grace.
	defer server.Close()
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return fmt.Errorf("serve %s: %w", listener.Addr(), err)
	case <-ctx.Done():
	}
	draining, cancel := context.WithTimeout(context.WithoutCancel(ctx), grace())
	defer cancel()
	if server.Shutdown(draining) != nil {
		p.options.Logger.Warn("closing connections that outlasted the shutdown", "listen", listener.Addr().String(), "grace", grace())
	}
	return nil
}

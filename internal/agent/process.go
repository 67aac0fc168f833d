package agent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"go.opentelemetry.io/otel/trace"
	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/mesh/failover/override"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/request/admission"
	"github.com/idemesh/idemesh/internal/request/requestkey"
)

// Options describe an agent.
type Options struct {
	Config *config.Config
	// Load reads Config's file again. Each value from Reload puts that into effect. Both may be nil.
	Load    func() (*config.Config, error)
	Reload  <-chan os.Signal
	Logger  *slog.Logger
	Version string
}

// process is what outlasts a reload.
type process struct {
	options Options
	started time.Time
	// life ends when the process begins to stop. Whatever fails in group ends it.
	life  context.Context
	group *errgroup.Group

	certificates *peer.Certificates
	pool         *pgxpool.Pool
	// book may hold overrides that the database does not have yet.
	book    *override.Book
	tracer  trace.Tracer
	serving claim.Serving
	gate    *admission.Gate

	// current takes the new requests.
	current atomic.Pointer[agent]
	// grace is the longest that the gateway of any agent so far has needed.
	grace atomic.Int64
	// refused is why the last reload changed nothing, or nil.
	refused atomic.Pointer[error]
}

// Run serves a region until ctx ends, and returns nil once all has stopped.
// While its database is down or not migrated, it waits and says why.
func Run(ctx context.Context, options Options) (err error) {
	cfg := options.Config
	p := &process{options: options, started: time.Now(), certificates: peer.NewCertificates(cfg.TLS, options.Logger)}
	p.gate = admission.New(cfg.Requests, requestkey.SafeLogger(options.Logger, cfg.Gateway.Tenant.Header))
	p.group, p.life = errgroup.WithContext(ctx)
	if p.pool, err = db.Connect(ctx, cfg.Local().Database); err != nil {
		return err
	}
	defer p.pool.Close()
	p.book = override.NewBook(p.pool, options.Logger)
	flush, err := p.startTracing(ctx)
	if err != nil {
		return err
	}
	defer flush()
	first, err := p.newAgent(cfg)
	p.current.Store(first)
	defer func() { p.current.Load().close() }()
	if err != nil {
		return err
	}
	p.grace.Store(int64(first.gateway.Grace()))

	p.group.Go(func() error {
		if err := p.listen("agent", cfg.Listen.Agent, p.serveAgent, func() time.Duration { return adminGrace }); err != nil {
			return err
		}
		first.Logger.Info("agent starting", "version", options.Version, "listen", cfg.Listen.Agent, "peers", cfg.Peers())
		if cfg.Gateway.Upstream != "" {
			if err := p.listen("gateway", cfg.Listen.Gateway, p.serveGateway, func() time.Duration { return time.Duration(p.grace.Load()) }); err != nil {
				return err
			}
			p.group.Go(func() error { return first.askForOverrides(p.life) })
		}
		if err := first.assemble(p.life); err != nil {
			return err
		}
		first.start()
		first.Logger.Info("agent ready")
		p.awaitReloads()
		return nil
	})
	if err := p.group.Wait(); err != nil && (ctx.Err() == nil || !errors.Is(err, ctx.Err())) {
		return err
	}
	first.Logger.Info("agent stopped")
	return nil
}

// listen serves one of the addresses under `listen`, with TLS if there is a certificate.
func (p *process) listen(setting, addr string, handler http.HandlerFunc, grace func() time.Duration) error {
	plain, err := net.Listen("tcp", addr)
	if err != nil {
		return fmt.Errorf("%w; choose another address in listen.%s", err, setting)
	}
	listener, err := p.certificates.Listen(plain)
	if err != nil {
		return errors.Join(err, plain.Close())
	}
	p.group.Go(func() error { return p.serve(p.life, listener, handler, grace) })
	return nil
}

// hold returns the current agent, which stays open until its requests are unlocked.
func (p *process) hold() *agent {
	for {
		// This fails only for an agent that has just been replaced.
		if a := p.current.Load(); a.requests.TryRLock() {
			return a
		}
	}
}

func (p *process) serveAgent(w http.ResponseWriter, r *http.Request) {
	a := p.hold()
	defer a.requests.RUnlock()
	a.agentHandler.ServeHTTP(w, r)
}

func (p *process) serveGateway(w http.ResponseWriter, r *http.Request) {
	a := p.hold()
	if a.gateway.Routes(r) {
		defer a.requests.RUnlock()
	} else {
		a.requests.RUnlock() // A stream that only passes through may last for days, and must not keep the pools open.
	}
	a.gatewayHandler.ServeHTTP(w, r)
}

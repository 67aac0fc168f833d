package demo

import (
	"context"
	"crypto/rand"
	"errors"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/demo/payments"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

const latency = 40 * time.Millisecond

// stage is what the chapters share.
type stage struct {
	Options
	mesh       *localmesh.Mesh
	sites      []*site
	us, eu, ap *site
	// books are the applications' databases.
	books []*pgxpool.Pool
	// first and second are the two charges for the order that was paid twice.
	first, second receipt
}

// site is a region and its instance of the payments application.
type site struct {
	*localmesh.Region
	app    *http.Server
	appURL string
}

func (s *stage) build(ctx context.Context) {
	installation, err := pgserver.Find(ctx)
	must(err)
	s.heading("Starting three regions on this machine, %v apart.", latency)
	s.say("Each has a Postgres %s server, an idemesh agent and a payments application.", installation.Version)
	s.say("The application uses plain SQL on its own database, and knows nothing of idemesh.")

	s.mesh, err = localmesh.New(ctx, localmesh.Options{
		Regions:  []string{"us-east", "eu-west", "ap-south"},
		Postgres: pgserver.Options{Installation: installation, Password: rand.Text()},
		DDL:      payments.Schema,
		Mapping:  keytable.Mapping{Effect: "response.charge_id"},
		Version:  s.Version,
	})
	must(err)
	for _, region := range s.mesh.Regions {
		db, err := pgxpool.New(ctx, region.DB.URL(pgserver.App))
		must(err)
		s.books = append(s.books, db)
	}
	for i, region := range s.mesh.Regions {
		s.addSite(region, s.books[i])
	}
	s.us, s.eu, s.ap = s.sites[0], s.sites[1], s.sites[2]

	ctx, cancel := context.WithTimeout(ctx, 2*wait.Patience)
	defer cancel()
	s.mesh.Delay(latency)
	must(s.mesh.Start(ctx))
}

// addSite starts a region's application, and adds the settings that the chapters need.
func (s *stage) addSite(region *localmesh.Region, db *pgxpool.Pool) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(err)
	appURL, secret := "http://"+listener.Addr().String(), "whsec_"+rand.Text()+rand.Text()
	api := payments.App{Region: region.Name, DB: db, Books: s.books, WebhookSecret: secret}
	app := &http.Server{Handler: loseFirstRefundAnswer(api.Handler()), ReadHeaderTimeout: 10 * time.Second}
	go func() { _ = app.Serve(listener) }()
	s.sites = append(s.sites, &site{Region: region, app: app, appURL: appURL})

	cfg := region.Config
	// A busy laptop must not make a handler look lost, or a region dead.
	cfg.Lease, cfg.Routing.LookupTimeout, cfg.Quorum.Timeout = time.Minute, 10*time.Second, 30*time.Second
	cfg.Compensation.Webhook.URL, cfg.Compensation.Webhook.Secret = appURL+"/refunds", secret
	cfg.Gateway.Upstream, cfg.Gateway.Tenant.Single = appURL, true
	cfg.Gateway.Columns = map[string]string{"tenant_id": payments.Tenant}
	cfg.Gateway.Routes = []config.Route{
		{Match: "POST /payments", Scope: payments.Scope, Mode: config.ModeRoute},
		{Match: "POST /charges", Scope: payments.ChargeScope, Mode: config.ModeEnforce, ShareAnswers: true, RequireKey: true},
		{Match: "POST /quorum/charges", Scope: payments.QuorumScope, Mode: config.ModeEnforce, ShareAnswers: true, RequireKey: true, Consistency: config.ConsistencyQuorum},
	}
}

// loseFirstRefundAnswer lets the story show that a repeated webhook is harmless.
func loseFirstRefundAnswer(api http.Handler) http.Handler {
	var lost atomic.Bool
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		api.ServeHTTP(w, r)
		if r.URL.Path == "/refunds" && !lost.Swap(true) {
			panic(http.ErrAbortHandler)
		}
	})
}

func (s *stage) close() error {
	if s.mesh == nil {
		return nil
	}
	err := s.mesh.Stop()
	for _, site := range s.sites {
		err = errors.Join(err, site.app.Close())
	}
	for _, db := range s.books {
		db.Close()
	}
	return errors.Join(err, s.mesh.Close())
}

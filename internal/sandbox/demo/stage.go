package demo

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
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
	// first and second are the two charges for the order that was paid twice.
	first, second receipt
	closers       []func() error
}

// site is a region and its instance of the payments application.
type site struct {
	*localmesh.Region
	app *application
}

func (s *stage) build(ctx context.Context) error {
	installation, err := pgserver.Find(ctx)
	if err != nil {
		return err
	}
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
	if err != nil {
		return err
	}
	s.closers = append(s.closers, s.mesh.Close)
	var books []*pgxpool.Pool
	for _, region := range s.mesh.Regions {
		db, err := pgxpool.New(ctx, region.DB.URL(pgserver.App))
		if err != nil {
			return err
		}
		books, s.closers = append(books, db), append(s.closers, func() error { db.Close(); return nil })
	}
	for i, region := range s.mesh.Regions {
		app, err := startApplication(region.Name, books[i], books)
		if err != nil {
			return err
		}
		s.closers = append(s.closers, app.server.Close)
		s.sites = append(s.sites, &site{Region: region, app: app})
	}
	s.us, s.eu, s.ap = s.sites[0], s.sites[1], s.sites[2]
	for _, site := range s.sites {
		s.configure(site, site.Config)
	}

	ctx, cancel := context.WithTimeout(ctx, 2*wait.Patience)
	defer cancel()
	s.mesh.Delay(latency)
	return s.mesh.Start(ctx)
}

// configure adds the settings that the chapters need.
func (s *stage) configure(site *site, cfg *config.Config) {
	// A busy laptop must not make a handler look lost.
	cfg.Lease = time.Minute
	cfg.Compensation.Webhook.URL = site.app.url + "/refunds"
	cfg.Compensation.Webhook.Secret = site.app.webhookSecret
	configureGateway(site, cfg)
	configureEnforcement(cfg)
	configureQuorum(cfg)
}

func (s *stage) close() (err error) {
	if s.mesh != nil {
		err = s.mesh.Stop()
	}
	for _, closer := range slices.Backward(s.closers) {
		err = errors.Join(err, closer())
	}
	return err
}

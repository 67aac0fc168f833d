// Package localmesh builds a whole mesh on loopback: real databases, real
// agents, and between them links that can be cut, hung and delayed.
package localmesh

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// Options describe a mesh.
type Options struct {
	Regions []string
	// Server, if set, holds every region's database. Otherwise each region
	// gets a server of its own, as Postgres describes it.
	Server   *pgserver.Server
	Postgres pgserver.Options
	// Installations gives regions another Postgres than the rest, by their names.
	Installations map[string]pgserver.Installation
	// DDL is run by the owner in each new database. The application's role may
	// read and write all that the owner creates.
	DDL     string
	Mapping keytable.Mapping
	// Configure edits each region's configuration.
	Configure func(*config.Config)
	// Binary, if set, runs the agents as child processes.
	Binary string
	// Version is what agents in this process report.
	Version string
}

// Mesh is a set of regions. Methods that start or stop things must not be
// called concurrently for one region.
type Mesh struct {
	Regions []*Region
	options Options
	dir     string
	paths   []*Path
	closers []func() error
}

// New creates the databases, links and configurations. It migrates and starts nothing.
func New(ctx context.Context, options Options) (*Mesh, error) {
	m := &Mesh{options: options}
	if err := m.build(ctx); err != nil {
		return nil, errors.Join(err, m.Close())
	}
	return m, nil
}

func (m *Mesh) build(ctx context.Context) (err error) {
	if m.dir, err = os.MkdirTemp("", "idemesh-mesh-"); err != nil {
		return err
	}
	m.closers = append(m.closers, func() error { return os.RemoveAll(m.dir) })
	for _, name := range m.options.Regions {
		if err := m.addRegion(ctx, name); err != nil {
			return fmt.Errorf("region %s: %w", name, err)
		}
	}
	secret := rand.Text() + rand.Text()
	for _, region := range m.Regions {
		if err := m.configure(region, secret); err != nil {
			return fmt.Errorf("region %s: %w", region.Name, err)
		}
	}
	return nil
}

const applicationGrants = `
	ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT SELECT, INSERT, UPDATE, DELETE ON TABLES TO ` + pgserver.App + `;
	ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT USAGE ON SEQUENCES TO ` + pgserver.App + `;`

func (m *Mesh) createDatabase(ctx context.Context, region string) (db pgserver.Database, err error) {
	if shared := m.options.Server; shared != nil {
		if db, err = shared.CreateDatabase(ctx, strings.ToLower(region+"_"+rand.Text()[:8])); err != nil {
			return db, err
		}
		m.closers = append(m.closers, func() error {
			ctx, cancel := context.WithTimeout(context.Background(), wait.Patience)
			defer cancel()
			return db.Drop(ctx)
		})
	} else {
		options := m.options.Postgres
		options.Installation = cmp.Or(m.options.Installations[region], options.Installation)
		server, err := pgserver.Start(ctx, options)
		if err != nil {
			return db, err
		}
		m.closers = append(m.closers, server.Close)
		if db, err = server.CreateDatabase(ctx, "app"); err != nil {
			return db, err
		}
	}
	return db, db.Exec(ctx, pgserver.Owner, applicationGrants+m.options.DDL)
}

func (m *Mesh) configure(region *Region, secret string) error {
	cfg := config.Default()
	cfg.Region, cfg.Secret, cfg.Table, cfg.Listen = region.Name, secret, m.options.Mapping, region.listen
	cfg.Regions[region.Name] = config.Region{
		Database: region.DB.URL(pgserver.Agent),
		Agent:    region.AgentURL(),
		Gateway:  region.GatewayURL(),
	}
	for _, peer := range m.Regions {
		if peer == region {
			continue
		}
		path, err := m.addPath(region, peer)
		if err != nil {
			return err
		}
		cfg.Regions[peer.Name] = config.Region{
			Agent:   "http://" + path.fork.Addr().String(),
			Gateway: "http://" + path.Gateway.Addr(),
		}
	}
	if m.options.Configure != nil {
		m.options.Configure(cfg)
	}
	region.Config = cfg
	return nil
}

// Start migrates and starts every region, and returns once each has heard from all others.
func (m *Mesh) Start(ctx context.Context) error {
	for _, step := range []func(*Region, context.Context) error{(*Region).Migrate, (*Region).Start} {
		for _, region := range m.Regions {
			if err := step(region, ctx); err != nil {
				return fmt.Errorf("region %s: %w", region.Name, err)
			}
		}
	}
	return m.CatchUp(ctx)
}

// Stop shuts every agent down.
func (m *Mesh) Stop() error {
	failures := make([]error, len(m.Regions))
	var stopping sync.WaitGroup
	for i, region := range m.Regions {
		stopping.Go(func() { failures[i] = region.Stop() })
	}
	stopping.Wait()
	return errors.Join(failures...)
}

// Close stops the agents and removes all that New made.
func (m *Mesh) Close() error {
	failures := []error{m.Stop()}
	for _, closer := range slices.Backward(m.closers) {
		failures = append(failures, closer())
	}
	m.closers = nil
	return errors.Join(failures...)
}

func (m *Mesh) onClose(closer func()) {
	m.closers = append(m.closers, func() error {
		closer()
		return nil
	})
}

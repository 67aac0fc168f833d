package localmesh

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/jackc/pgx/v5/pgxpool"
	"go.yaml.in/yaml/v4"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/migrations"
)

// Region is one database and its agent.
type Region struct {
	Name string
	DB   pgserver.Database
	// Config may be edited. An agent takes it on at its start, or with Reload.
	Config *config.Config
	// Binary, if set, runs the agent. Another release also needs its own file format and migrate.
	Binary   string
	Encode   func(any) ([]byte, error)
	Migrator func(context.Context, *Region) error

	mesh   *Mesh
	listen config.Listen
	// observer looks at the database from outside the mesh.
	observer *pgxpool.Pool
	agent    *runningAgent
}

func (m *Mesh) addRegion(ctx context.Context, name string) (err error) {
	r := &Region{Name: name, mesh: m, Binary: m.options.Binary, Encode: yaml.Marshal, Migrator: migrate}
	if r.DB, err = m.createDatabase(ctx, name); err != nil {
		return err
	}
	if r.observer, err = db.Connect(context.WithoutCancel(ctx), r.DB.URL(pgserver.Superuser)); err != nil {
		return err
	}
	m.onClose(r.observer.Close)
	for _, addr := range []*string{&r.listen.Agent, &r.listen.Gossip, &r.listen.Gateway} {
		reserved, err := loopback.ReservePort()
		if err != nil {
			return err
		}
		*addr = reserved.Addr()
		m.onClose(reserved.Release)
	}
	m.Regions = append(m.Regions, r)
	return nil
}

// AgentURL returns the agent's address, with no link in between.
func (r *Region) AgentURL() string { return "http://" + r.listen.Agent }

// GatewayURL returns the gateway's address, with no link in between.
func (r *Region) GatewayURL() string { return "http://" + r.listen.Gateway }

// NamePeersDatabases adds the other regions' databases to Config, for a release that reads them.
func (r *Region) NamePeersDatabases() {
	for _, peer := range r.mesh.Regions {
		if entry, listed := r.Config.Regions[peer.Name]; listed && entry.Database == "" {
			entry.Database = peer.DB.URL(pgserver.Agent)
			r.Config.Regions[peer.Name] = entry
		}
	}
}

// Migrate does what `idemesh migrate` does, as the owner.
func (r *Region) Migrate(ctx context.Context) error { return r.Migrator(ctx, r) }

func migrate(ctx context.Context, r *Region) error {
	return migrations.Run(ctx, migrations.Options{
		URL: r.DB.URL(pgserver.Owner), AgentRole: pgserver.Agent, AgentURL: r.DB.URL(pgserver.Agent),
		Region: r.Config.Region, Peers: r.Config.Peers(), Tables: r.Config.Mappings(),
	})
}

// ConfigFile writes Config to a file and returns its path.
func (r *Region) ConfigFile() (string, error) {
	text, err := r.Encode(r.Config)
	if err != nil {
		return "", err
	}
	path := r.file(".yaml")
	// A command may be reading the file, so it is replaced whole.
	draft, err := os.CreateTemp(r.mesh.dir, "draft-")
	if err != nil {
		return "", err
	}
	_, err = draft.Write(bytes.ReplaceAll(text, []byte("${"), []byte("$${")))
	return path, errors.Join(err, draft.Close(), os.Rename(draft.Name(), path))
}

// LogFile returns the path of the file that the region's agents log to.
func (r *Region) LogFile() string { return r.file(".log") }

// Log returns all that the region's agents have logged.
func (r *Region) Log() string {
	log, _ := os.ReadFile(r.LogFile())
	return string(log)
}

func (r *Region) file(extension string) string { return filepath.Join(r.mesh.dir, r.Name+extension) }

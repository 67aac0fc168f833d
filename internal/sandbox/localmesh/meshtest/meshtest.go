// Package meshtest is package localmesh for tests: errors fail the test, waits
// are bounded, and a failed test shows the agents' logs.
package meshtest

import (
	"cmp"
	"context"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// Options describe a mesh. The zero value is three regions with the table that
// migrate creates, in databases of the shared server, with agents in this process.
type Options struct {
	// Regions are named a, b, c and so on, unless there are Names.
	Regions int
	Names   []string
	// DDL is run by the owner in each database. The application's role may read
	// and write what it creates in the schema public.
	DDL     string
	Mapping keytable.Mapping
	// Configure edits each region's configuration.
	Configure func(*config.Config)
	// Dedicated gives each region a server of its own, as Postgres describes it.
	Dedicated bool
	Postgres  pgserver.Options
	// Processes runs the agents as child processes, which Kill needs.
	Processes bool
}

// Mesh is a mesh that lasts as long as its test.
type Mesh struct {
	*localmesh.Mesh
	Regions []*Region
	// A, B and C are the first regions, as far as there are any.
	A, B, C *Region
	t       testing.TB
}

// Start returns a mesh whose agents run and have heard from each other.
func Start(t testing.TB, options Options) *Mesh {
	t.Helper()
	m := New(t, options)
	m.Start()
	return m
}

// New returns a mesh in which nothing is migrated or started yet.
func New(t testing.TB, options Options) *Mesh {
	t.Helper()
	local := localmesh.Options{
		Regions: options.Names, Postgres: options.Postgres, DDL: options.DDL, Mapping: options.Mapping, Configure: options.Configure, Version: "test",
	}
	if local.Regions == nil {
		local.Regions = strings.Split("abcdefghijklmnopqrstuvwxyz"[:cmp.Or(options.Regions, 3)], "")
	}
	if !options.Dedicated {
		local.Server = pgtest.Shared(t)
	}
	if options.Processes {
		local.Binary = Binary(t)
	}
	mesh, err := localmesh.New(t.Context(), local)
	must(t, err)
	m := &Mesh{Mesh: mesh, t: t}
	t.Cleanup(m.close)
	for _, region := range mesh.Regions {
		m.Regions = append(m.Regions, &Region{Region: region, DB: pgtest.Use(t, region.DB), t: t})
	}
	for i, shortcut := range []**Region{&m.A, &m.B, &m.C}[:min(3, len(m.Regions))] {
		*shortcut = m.Regions[i]
	}
	return m
}

func (m *Mesh) close() {
	if err := m.Mesh.Stop(); err != nil {
		m.t.Error(err)
	}
	if m.t.Failed() {
		for _, region := range m.Regions {
			lines := strings.Split(region.Log(), "\n")
			m.t.Logf("the log of %s ends:\n%s", region.Name, strings.Join(lines[max(0, len(lines)-40):], "\n"))
		}
	}
	if err := m.Close(); err != nil {
		m.t.Error(err)
	}
}

// Start migrates and starts every region, and waits until each has heard from all others.
func (m *Mesh) Start() {
	m.t.Helper()
	patiently(m.t, m.Mesh.Start)
}

// Stop shuts every agent down.
func (m *Mesh) Stop() {
	m.t.Helper()
	must(m.t, m.Mesh.Stop())
}

// Path returns the links through which one region dials another.
func (m *Mesh) Path(from, to *Region) *localmesh.Path { return m.Mesh.Path(from.Region, to.Region) }

// Isolate cuts every link to and from one region.
func (m *Mesh) Isolate(region *Region) { m.Mesh.Isolate(region.Region) }

// Heal restores every link.
func (m *Mesh) Heal() {
	m.t.Helper()
	must(m.t, m.Mesh.Heal())
}

// CatchUp waits until each of the regions, by default all, has applied what the others have committed.
func (m *Mesh) CatchUp(regions ...*Region) {
	m.t.Helper()
	patiently(m.t, func(ctx context.Context) error { return m.Mesh.CatchUp(ctx, unwrap(regions)...) })
}

// Converge is CatchUp, and then waits until the regions' tables are equal.
func (m *Mesh) Converge(regions ...*Region) {
	m.t.Helper()
	patiently(m.t, func(ctx context.Context) error { return m.Mesh.Converge(ctx, unwrap(regions)...) })
}

func unwrap(regions []*Region) []*localmesh.Region {
	unwrapped := make([]*localmesh.Region, len(regions))
	for i, region := range regions {
		unwrapped[i] = region.Region
	}
	return unwrapped
}

func patiently(t testing.TB, do func(context.Context) error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), wait.Patience)
	defer cancel()
	must(t, do(ctx))
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

package tables

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/ops/doctor"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

type (
	mesh   = meshtest.Mesh
	region = meshtest.Region
)

// adopting describes two regions that already have a table.
func adopting(ddl string, mapping keytable.Mapping) meshtest.Options {
	return meshtest.Options{Regions: 2, DDL: ddl, Mapping: mapping, Configure: func(c *config.Config) {
		// Markers follow the SLO, and every wait here is for a marker.
		c.Lease, c.LagSLO, c.Housekeeping.Every = time.Second, 300*time.Millisecond, 200*time.Millisecond
	}}
}

// useInit gives every region the table section that `idemesh init` writes for the first, and returns its text.
func useInit(t *testing.T, m *mesh, table string) (section string) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "idemesh.yaml")
	written := m.A.Command("init", "--database", m.A.DB.URL(pgtest.Owner), "--table", table, "--output", "-")
	must(t, os.WriteFile(path, []byte(strings.Replace(written, "${IDEMESH_SECRET}", m.A.Config.Secret, 1)), 0o600))
	cfg, err := config.Load(path, "region-1")
	must(t, err)
	_, section, _ = strings.Cut(written, "\ntable:")
	t.Log(section)
	for _, r := range m.Regions {
		r.Config.Table = cfg.Table
	}
	return section
}

// findings returns what doctor says in one check of the region, other than that all is well.
func findings(t *testing.T, r *region, checks ...string) (details string) {
	for _, f := range doctor.Examine(t.Context(), r.Config, "test").Findings {
		for _, check := range checks {
			if f.Region == r.Name && f.Check == check && f.Level != doctor.OK {
				details += f.Detail + "\n"
			}
		}
	}
	return details
}

// owed lists a key's items in all regions, such as "a: duplicate queued plain". The empty key stands for all.
func owed(m *mesh, key string) string {
	var items []string
	for _, r := range m.Regions {
		items = append(items, pgtest.Column[string](r.DB, `SELECT format('%s: %s %s %s', $1::text, kind, state, reason) FROM idemesh.compensations
			WHERE reason <> 'withdrawn' AND ($2 = '' OR key_parts && ARRAY[$2, md5($2)::uuid::text]) ORDER BY seq`, r.Name, key)...)
	}
	return strings.Join(items, "; ")
}

func count(r *region, from string) int { return pgtest.Value[int](r.DB, "SELECT count(*) FROM "+from) }

// text joins the values of a one-column query.
func text(r *region, query string) string {
	return strings.Join(pgtest.Column[string](r.DB, query), "; ")
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expect[V comparable](t *testing.T, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func contains(t *testing.T, got, want string) {
	t.Helper()
	if !strings.Contains(got, want) {
		t.Errorf("%q lacks %q", got, want)
	}
}

// Package golden compares generated SQL with files that a reviewer can read whole.
// After a change that is meant, rewrite them with: go test -run Golden ./PACKAGE -update
package golden

import (
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/migrations"
)

var update = flag.Bool("update", false, "rewrite the golden files")

var shapes = []struct {
	name, ddl string
	mapping   keytable.Mapping
}{
	{name: "created", mapping: keytable.Mapping{Effect: "response.charge_id"}},
	{name: "adopted", ddl: `CREATE SCHEMA "Billing"; CREATE TABLE "Billing"."Keys" (
		id serial PRIMARY KEY, "Token" uuid NOT NULL UNIQUE, step smallint NOT NULL, digest bytea, http int, created timestamp,
		response_headers json, response_body bytea, if_lost text, doubt text)`,
		mapping: keytable.Mapping{
			Name: "Billing.Keys", Key: []string{"Token"}, RequestHash: "digest", StatusCode: "http", Created: "created", TTL: 72 * time.Hour, TimeZone: "Europe/Paris",
			State: keytable.States{Column: "step", Pending: []string{"0"}, Completed: []string{"2", "3"}, Failed: []string{"1"}},
		}},
}

// Identity is a region's, with nothing in it that differs from run to run.
var Identity = keytable.Identity{Region: "east", TimeZone: "UTC", Adopted: 1_700_000_000_000_000}

// Check holds what generate makes of the table that migrate creates, and of an adopted one, to testdata/NAME.sql.
func Check(t *testing.T, generate func(*keytable.Table) string) {
	for _, shape := range shapes {
		t.Run(shape.name, func(t *testing.T) {
			t.Parallel()
			must := func(err error) {
				t.Helper()
				if err != nil {
					t.Fatal(err)
				}
			}
			db := pgtest.New(t)
			db.Exec(pgtest.Owner, shape.ddl)
			must(migrations.Run(t.Context(), migrations.Options{URL: db.URL(pgtest.Owner), AgentURL: db.URL(pgtest.Agent), Region: Identity.Region, Tables: []keytable.Mapping{shape.mapping}}))
			table, err := keytable.Inspect(t.Context(), db.Pool(pgtest.Owner), shape.mapping)
			must(err)
			table.OID, table.Signature = 12345, ""

			got, path := generate(table), filepath.Join("testdata", shape.name+".sql")
			if *update {
				must(os.MkdirAll("testdata", 0o755))
				must(os.WriteFile(path, []byte(got), 0o644))
			}
			want, err := os.ReadFile(path)
			must(err)
			gotLines, wantLines := strings.Split(got+"\n(the end)", "\n"), strings.Split(string(want)+"\n(the end)", "\n")
			for i, line := range gotLines {
				if line != wantLines[i] {
					t.Fatalf("%s:%d is now\n%s\nand was\n%s\nif that is meant, run this test with -update", path, i+1, line, wantLines[i])
				}
			}
		})
	}
}

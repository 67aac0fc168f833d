package requests

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/idempotency"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
)

func TestAdoptedTableIsRefusedWithTheSQLThatMendsIt(t *testing.T) {
	t.Parallel()
	t.Run("keys expire", func(t *testing.T) { enforceInAdoptedTable(t, "until", 48*time.Hour, "201", "<nil>") })
	t.Run("keys are kept", func(t *testing.T) {
		enforceInAdoptedTable(t, "", keytable.Forever, "422 key-reused", "ttl needs an expiry column")
	})
}

// enforceInAdoptedTable is given what an old key gets, and what a route with a ttl of its own does.
func enforceInAdoptedTable(t *testing.T, expires string, ttl time.Duration, old, ownTTL string) {
	m := meshtest.New(t, meshtest.Options{
		Regions: 1,
		DDL: `CREATE TYPE "Phase" AS ENUM ('OPEN', 'DONE', 'LOST');
			CREATE TABLE "Calls" (id serial PRIMARY KEY, account integer NOT NULL, token varchar(12) NOT NULL, "Phase" "Phase" NOT NULL,
				request_hash bytea, worker text NOT NULL, created_at timestamp NOT NULL, until timestamp, UNIQUE (account, token));
			INSERT INTO "Calls" (account, token, "Phase", worker, created_at) VALUES (7, 'old', 'DONE', 'w', '2001-01-01'), (7, 'recent', 'DONE', 'w', now())`,
		Mapping: keytable.Mapping{
			Name: "Calls", Key: []string{"account", "token"}, Expires: expires, TTL: ttl, TimeZone: "Asia/Tokyo",
			State: keytable.States{Column: "Phase", Pending: []string{"OPEN"}, Completed: []string{"DONE"}, Failed: []string{"LOST"}},
		},
		Configure: func(c *config.Config) {
			c.Gateway.Tenant.Header, c.Gateway.TrustedProxy = requesttest.TenantHeader, true
		},
	})
	m.A.Migrate()
	options := idempotency.Options{ConfigFile: m.A.ConfigFile()}
	_, err := idempotency.Open(t.Context(), options)
	_, fix, _ := strings.Cut(fmt.Sprint(err), "`idemesh migrate`: ")
	contains(t, fix, `ALTER TABLE "public"."Calls" ADD COLUMN "status_code" smallint`, `"worker" DROP NOT NULL`)
	for statement := range strings.SplitSeq(strings.TrimSuffix(fix, ";"), ";") {
		m.A.DB.Exec(pgtest.Owner, statement)
	}
	m.A.Migrate()

	service, err := idempotency.Open(t.Context(), options)
	must(t, err)
	t.Cleanup(service.Close)
	_, err = service.Route(idempotency.RouteOptions{Scope: "short", TTL: time.Hour})
	contains(t, fmt.Sprint(err), ownTTL)
	route, err := service.Route(idempotency.RouteOptions{Scope: "pay"})
	must(t, err)
	serve(t, m.A.Config.Listen.Gateway, route.Wrap(requesttest.NewApplication()))
	for _, c := range [][3]string{
		{"7", "k", "201"}, {"007", "k", "201 replayed"}, {"7", "old", old}, {"7", "recent", "422 key-reused"},
		{"acme", "k", "400 bad-key"}, {"7", "longer-than-its-column", "400 bad-key"},
	} {
		request{Key: c[1], Header: http.Header{requesttest.TenantHeader: {c[0]}}}.Expect(t, m.A, c[2])
	}
	equal(t, "the row", pgtest.Value[string](m.A.DB, `SELECT concat("Phase", ' ', abs(extract(epoch FROM (created_at AT TIME ZONE 'Asia/Tokyo') - now())) < 600)
		FROM "Calls" WHERE token = 'k'`), "DONE t")
}

package frameworks

import (
	"context"
	"crypto/rand"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

var applications = map[string]func(*testing.T, string) application{"gorm": bootGORM, "sqlx": bootSqlx, "pgx": bootPgx, "typeorm": bootTypeORM}

// serveTraffic boots every application, and has each pay for new keys until stop is called. Any error fails the test.
func serveTraffic(t *testing.T, db *pgtest.DB) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	stop = func() { cancel(); running.Wait() }
	t.Cleanup(stop)
	for name, boot := range applications {
		app := boot(t, db.URL(pgtest.Owner))
		running.Go(func() {
			for loop.Sleep(ctx, 20*time.Millisecond) {
				key := name + " " + rand.Text()
				if charge, err := app.pay(key); err != nil || charge != "ch_"+key {
					t.Errorf("%s read the charge %q: %v", name, charge, err)
					break
				}
			}
			if err := app.stop(); err != nil {
				t.Errorf("stop %s: %v", name, err)
			}
		})
	}
	return stop
}

// awaitPayments returns once the database has some more results from every application.
func awaitPayments(t *testing.T, db *pgtest.DB) {
	t.Helper()
	for name := range applications {
		paid := func() int {
			return pgtest.Value[int](db, "SELECT count(*) FROM payment_keys WHERE starts_with(key, $1) AND state = 'completed'", name)
		}
		before := paid()
		wait.For(t, "payments by "+name, func() bool { return paid() >= before+3 })
	}
}

// definition is what an ORM or a schema tool finds of the table.
func definition(db *pgtest.DB) string {
	return strings.Join(pgtest.Column[string](db, `
		SELECT concat_ws(' ', attnum, attname, atttypid, attnotnull) FROM pg_attribute WHERE attrelid = 'payment_keys'::regclass
		UNION ALL SELECT pg_describe_object(classid, objid, objsubid) FROM pg_depend
			WHERE refobjid = 'payment_keys'::regclass AND classid <> 'pg_publication_rel'::regclass
		UNION ALL SELECT concat_ws(' ', relfilenode, relreplident) FROM pg_class WHERE oid = 'payment_keys'::regclass ORDER BY 1`), "\n")
}

func TestApplicationsAndASubscriberNoticeNeitherAdoptionNorUninstall(t *testing.T) {
	m := meshtest.New(t, meshtest.Options{Regions: 2, Dedicated: true, Mapping: keytable.Mapping{
		Name: "payment_keys", Key: []string{"key"}, Effect: "charge", TTL: keytable.Forever,
	}})
	reports, err := m.B.DB.Server.CreateDatabase(t.Context(), "reports")
	must(t, err)
	warehouse := pgtest.Use(t, reports)
	for _, db := range []*pgtest.DB{m.A.DB, m.B.DB, warehouse} {
		must(t, bootTypeORM(t, db.URL(pgtest.Owner)).stop()) // That makes the table.
	}
	m.A.DB.Exec(pgtest.Owner, "CREATE PUBLICATION reports FOR TABLE payment_keys")
	warehouse.Exec(pgtest.Superuser, fmt.Sprintf("CREATE SUBSCRIPTION reports CONNECTION %s PUBLICATION reports", keytable.Literal(m.A.DB.URL(pgtest.Superuser))))
	before := definition(m.A.DB)
	expectUntouched := func(when string) {
		t.Helper()
		awaitPayments(t, m.A.DB)
		if now := definition(m.A.DB); now != before {
			t.Fatalf("%s the table is\n%s\nand it was\n%s", when, now, before)
		}
	}

	stop := serveTraffic(t, m.A.DB)
	awaitPayments(t, m.A.DB)
	m.Start()
	expectUntouched("after adoption")
	m.B.DB.Exec(pgtest.App, "INSERT INTO payment_keys (key, state, charge) VALUES ('from b', 'completed', 'ch_b')")

	stop()
	stop = serveTraffic(t, m.A.DB)
	expectUntouched("after a restart")
	awaitPayments(t, m.B.DB)
	m.CatchUp()

	m.Stop()
	m.A.Command("uninstall", "--yes", "--database", m.A.DB.URL(pgtest.Owner))
	expectUntouched("after uninstall")
	stop()

	const rows = "SELECT format('%s rows, %s from b, hash %s', count(*), count(*) FILTER (WHERE key = 'from b'), sum(hashtext(k::text))) FROM payment_keys k"
	want := pgtest.Value[string](m.A.DB, rows)
	if !strings.Contains(want, "1 from b") {
		t.Errorf("a has %s", want)
	}
	wait.Equal(t, "the subscriber's rows", want, func() string { return pgtest.Value[string](warehouse, rows) })
}

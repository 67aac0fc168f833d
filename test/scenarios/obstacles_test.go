package scenarios

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestForcedRowSecurityIsNamedAndThenEveryTenantReplicates(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, adopting(`
		CREATE TABLE guarded (tenant text, token text, answer text, PRIMARY KEY (tenant, token));
		ALTER TABLE guarded ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
		CREATE POLICY own_rows ON guarded USING (tenant = current_setting('app.tenant'))`,
		keytable.Mapping{Name: "guarded", Key: []string{"tenant", "token"}, State: keytable.States{CompletedIfSet: "token"}, TTL: time.Hour}))
	as := func(r *region, tenant, sql string) {
		r.DB.Exec(pgtest.App, fmt.Sprintf("BEGIN; SET LOCAL app.tenant = %s; %s; COMMIT", tenant, sql))
	}
	as(m.A, "north", "INSERT INTO guarded VALUES ('north', 'old', 'a')")
	for _, r := range m.Regions {
		r.Migrate()
		_, err := ledger.OpenStore(t.Context(), r.DB.Pool(pgtest.Agent), ledger.StoreOptions{Region: r.Name})
		_, fix, named := strings.Cut(fmt.Sprint(err), "run: ")
		if !named {
			t.Fatalf("no refusal that names the policy: %v", err)
		}
		r.DB.Exec(pgtest.Owner, fix)
	}
	m.Start()
	m.CutFeeds()
	as(m.A, "south", "INSERT INTO guarded VALUES ('south', 'raced', 'a')")
	as(m.B, "south", "INSERT INTO guarded VALUES ('south', 'raced', 'b'), ('south', 'deleted', 'b'); DELETE FROM guarded WHERE token = 'deleted'")
	as(m.B, "north", "UPDATE guarded SET answer = 'b'")
	m.Heal()
	m.CatchUp()
	for _, r := range m.Regions {
		expect(t, "the rows of "+r.Name, text(r, "SELECT concat_ws(' ', tenant, token, answer) FROM guarded ORDER BY 1"), "north old b; south raced b")
	}
	expect(t, "owed by a", count(m.A, "idemesh.compensations WHERE kind = 'duplicate'"), 1)
}

func TestRowsFlowThroughAPartitionAddedLater(t *testing.T) {
	t.Parallel()
	s := shapes["hash partitions"]
	m := meshtest.Start(t, adopting(s.ddl+"; DROP TABLE spread_1", s.mapping))
	m.A.DB.Exec(pgtest.Owner, "CREATE TABLE spread_1 PARTITION OF spread FOR VALUES WITH (MODULUS 2, REMAINDER 1)")
	m.A.DB.Exec(pgtest.App, `INSERT INTO spread (token) SELECT i FROM generate_series(1, 20) i;
		UPDATE spread SET state = 'completed', answer = token; DELETE FROM spread WHERE token::int > 16`)
	m.CatchUp()
	expect(t, "rows that b has a partition for", count(m.B, "spread"), count(m.A, "spread_0"))

	m.B.DB.Exec(pgtest.Owner, `CREATE TABLE spread_1 (LIKE spread); ALTER TABLE spread_1 DROP state, ADD state text NOT NULL;
		ALTER TABLE spread ATTACH PARTITION spread_1 FOR VALUES WITH (MODULUS 2, REMAINDER 1)`)
	m.Converge()
	expect(t, "rows edited in b", m.B.DB.Exec(pgtest.App, "UPDATE spread SET answer = 'b'"), 16)
	m.B.DB.Exec(pgtest.App, "DELETE FROM spread WHERE token::int > 8")
	m.Converge()
	expect(t, "rows in a", count(m.A, "spread WHERE answer = 'b'"), 8)
	expectNoVerdicts(t, m)
}

func TestRowThatCannotBeStoredIsSetAsideAndRetried(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, adopting(`
		CREATE TABLE owners (id int PRIMARY KEY);
		CREATE TABLE picky (token text PRIMARY KEY, owner int REFERENCES owners, payer int REFERENCES owners DEFERRABLE INITIALLY DEFERRED, note text, receipt text)`,
		keytable.Mapping{Name: "picky", Key: []string{"token"}, State: keytable.States{CompletedIfSet: "token"}, TTL: time.Hour}))
	m.B.DB.Exec(pgtest.Owner, "ALTER TABLE picky ADD CONSTRAINT short CHECK (length(note) < 5), ADD CONSTRAINT once UNIQUE (receipt)")
	m.B.DB.Exec(pgtest.App, "INSERT INTO picky (token, receipt) VALUES ('first', 'r1')")
	m.A.DB.Exec(pgtest.App, `INSERT INTO owners VALUES (1); INSERT INTO picky VALUES
		('before', NULL, NULL, NULL, NULL), ('orphan', 1, NULL, NULL, NULL), ('deferred', NULL, 1, NULL, NULL),
		('long', NULL, NULL, 'private words', NULL), ('second', NULL, NULL, NULL, 'r1'), ('after', NULL, NULL, NULL, NULL)`)
	m.CatchUp()
	const tokens = "SELECT token FROM picky ORDER BY 1"
	expect(t, "the rows of b", text(m.B, tokens), "after; before; first")
	setAside := func() float64 { return m.B.Metric("idemesh_set_aside_keys") }
	wait.Equal(t, "the alert", 4, setAside)
	expect(t, "a value is in the log", strings.Contains(m.B.Log(), "private words"), false)

	// With a out of reach, only what b has kept can bring the rows back.
	m.CutFeeds()
	m.B.Stop()
	m.B.DB.Exec(pgtest.Owner, "INSERT INTO owners VALUES (1); ALTER TABLE picky DROP CONSTRAINT short, DROP CONSTRAINT once")
	m.B.Start()
	wait.Equal(t, "the rows of b", text(m.A, tokens), func() string { return text(m.B, tokens) })
	wait.Equal(t, "the alert to end", 0, setAside)
	must(t, m.Compare(t.Context()))
}

func TestHeldRowStopsNeitherOtherKeysNorTheApplication(t *testing.T) {
	t.Parallel()
	holdRow(t, 2*time.Second) // Longer than deadlock_timeout.
}

func holdRow(t *testing.T, hold time.Duration) {
	options := payments(2, longLease)
	options.Dedicated = true // An open transaction would delay other tests' slots.
	m := meshtest.Start(t, options)
	held, inserting := keyIn(m, "held"), keyIn(m, "inserting")
	held.a.run()
	m.CatchUp()

	tx, err := m.B.DB.Connect(pgtest.App).Begin(t.Context())
	must(t, err)
	inTx := func(sql string, args ...any) {
		_, err := tx.Exec(t.Context(), sql, args...)
		must(t, err)
	}
	const lock = "SELECT FROM idempotency_keys" + thisKey + " FOR UPDATE"
	inTx(lock, "held")
	inTx(insertAs, "inserting", "h", "completed", 201, inserting.b.response(""))
	inserting.a.run()
	for n, until := 0, time.Now().Add(hold); n < 3 || time.Now().Before(until); n++ {
		// A merge that takes the fresh row and then waits for the held one is half of a deadlock.
		fresh := keyIn(m, fmt.Sprint("fresh ", n))
		fresh.a.run()
		m.B.Hear(m.A)
		expect(t, "a key beside the held one", fresh.b.row(), "completed by a")
		m.A.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET completed_at = now() WHERE key IN ($1, 'held')", fresh.a.name)
		inTx(lock, fresh.b.name)
	}
	must(t, tx.Commit(t.Context()))
	m.Converge()
	wait.Equal(t, "owed by b", "duplicate queued plain: b lost to a", inserting.b.owed)
}

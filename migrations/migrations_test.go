package migrations_test

import (
	"bufio"
	"context"
	"io"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/migrations"
)

const existing = `
	CREATE TABLE seen (token text NOT NULL UNIQUE, answer text);
	INSERT INTO seen VALUES ('old', 'x');
	GRANT SELECT, INSERT, UPDATE, DELETE ON seen TO ` + pgtest.App

func options(db *pgtest.DB) migrations.Options {
	return migrations.Options{
		URL: db.URL(pgtest.Owner), AgentRole: pgtest.Agent, AgentURL: db.URL(pgtest.Agent), Region: "east", Peers: []string{"west"},
		Tables: []keytable.Mapping{{Name: "seen", Key: []string{"token"}, TTL: time.Hour}},
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// catalog describes all that a migration may create, alter or grant.
func catalog(db *pgtest.DB) string {
	return pgtest.Value[string](db, `SELECT concat(string_agg(line, E'\n' ORDER BY line)) FROM (
		SELECT concat(nspname, nspacl) FROM pg_namespace WHERE oid > 16383
		UNION ALL SELECT concat(oid::regclass, relreplident, relacl) FROM pg_class WHERE oid > 16383 AND relnamespace <> 'pg_toast'::regnamespace
		UNION ALL SELECT concat(plugin, slot_name = `+keytable.SlotNameSQL+`) FROM pg_replication_slots WHERE database = current_database()
		UNION ALL SELECT concat(oid::regprocedure, proacl) FROM pg_proc WHERE oid > 16383
		UNION ALL SELECT pg_get_triggerdef(oid) FROM pg_trigger WHERE NOT tgisinternal
		UNION ALL SELECT concat(pubname, tablename, rowfilter) FROM pg_publication_tables) lines (line)`)
}

func expectCatalog(t *testing.T, db *pgtest.DB, want string) {
	t.Helper()
	if got := catalog(db); got != want {
		t.Errorf("the catalog is\n%s\nwant\n%s", got, want)
	}
}

func TestDryRunChangesNothingAndPrintsSQLThatDoesTheSame(t *testing.T) {
	t.Parallel()
	for name, ddl := range map[string]string{"adopting": existing, "creating": ""} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			prepare := func() (*pgtest.DB, migrations.Options) {
				db := pgtest.New(t)
				opts := options(db)
				if ddl == "" {
					opts.Tables[0] = keytable.Mapping{}
				} else {
					db.Exec(pgtest.Owner, ddl)
				}
				return db, opts
			}
			migrated, opts := prepare()
			must(t, migrations.Run(t.Context(), opts))

			db, opts := prepare()
			before := catalog(db)
			var script strings.Builder
			opts.DryRun, opts.Out = true, &script
			must(t, migrations.Run(t.Context(), opts))
			expectCatalog(t, db, before)

			for _, step := range regexp.MustCompile(`(?s)-- ([^\n]*)\n(BEGIN;.*?\nCOMMIT;|.*?;)\n\n`).FindAllStringSubmatch(script.String(), -1) {
				role := pgtest.Owner
				if strings.HasSuffix(step[1], "(as the agent's role)") {
					role = pgtest.Agent
				}
				db.Exec(role, step[2])
			}
			expectCatalog(t, db, catalog(migrated))
			must(t, migrations.Check(t.Context(), db.Pool(pgtest.Agent)))
		})
	}
}

func TestAdoptionRewritesNothingAndIsSafeToRepeat(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	db.Exec(pgtest.Owner, existing)
	const storage = "SELECT concat_ws(' ', pg_relation_filenode('seen'), ctid, xmin) FROM seen WHERE token = 'old'"
	before := pgtest.Value[string](db, storage)

	results := make(chan error)
	for range 2 {
		go func() { results <- migrations.Run(t.Context(), options(db)) }()
	}
	must(t, <-results)
	must(t, <-results)
	const identity = "SELECT r::text FROM idemesh.region r"
	firstCatalog, firstIdentity := catalog(db), pgtest.Value[string](db, identity)

	// A repeat does not even need the application's transactions to end.
	tx, err := db.Connect(pgtest.App).Begin(t.Context())
	must(t, err)
	_, err = tx.Exec(t.Context(), "INSERT INTO seen VALUES ('new')")
	must(t, err)
	must(t, migrations.Run(t.Context(), options(db)))
	must(t, tx.Commit(t.Context()))

	expectCatalog(t, db, firstCatalog)
	if got := pgtest.Value[string](db, identity); got != firstIdentity {
		t.Errorf("the region changed from %s to %s", firstIdentity, got)
	}
	if after := pgtest.Value[string](db, storage); after != before {
		t.Errorf("the old row moved from %s to %s", before, after)
	}
}

func TestApplicationRunsOnWhileAdoptionWaitsForALongTransaction(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	db.Exec(pgtest.Owner, existing)
	long, err := db.Connect(pgtest.App).Begin(t.Context())
	must(t, err)
	_, err = long.Exec(t.Context(), "SELECT FROM seen")
	must(t, err)

	progress, out := io.Pipe()
	opts, done := options(db), make(chan error, 1)
	opts.Out = out
	go func() {
		done <- migrations.Run(t.Context(), opts)
		_ = out.Close()
	}()
	for lines := bufio.NewScanner(progress); !strings.Contains(lines.Text(), "waiting for open transactions"); {
		if !lines.Scan() {
			t.Fatalf("the migration ended without waiting: %v", <-done)
		}
	}
	go func() { _, _ = io.Copy(io.Discard, progress) }()

	// The write is sent at a moment when the migration is queued for the table.
	for pgtest.Value[int](db, "SELECT count(*) FROM pg_locks WHERE relation = 'seen'::regclass AND NOT granted") == 0 {
		db.Exec(pgtest.App, "SELECT pg_sleep(0.01)")
	}
	db.Exec(pgtest.App, "SET statement_timeout = '30s'; INSERT INTO seen VALUES ('meanwhile')")
	must(t, long.Commit(t.Context()))
	must(t, <-done)
	db.Exec(pgtest.App, "UPDATE seen SET answer = 'y'")
	if shown := capture(t, db, "east")("meanwhile").Shown; shown == nil {
		t.Error("the ledger lacks the row")
	}
}

// interrupter cancels a migration as it announces a step.
type interrupter struct {
	steps  int
	cancel context.CancelFunc
}

func (i *interrupter) Write(line []byte) (int, error) {
	if i.steps--; i.steps < 0 {
		i.cancel()
	}
	return len(line), nil
}

func TestMigrationThatIsInterruptedAfterEachStepIsFinishedByTheNext(t *testing.T) {
	t.Parallel()
	whole, db := pgtest.New(t), pgtest.New(t)
	whole.Exec(pgtest.Owner, existing)
	db.Exec(pgtest.Owner, existing)
	must(t, migrations.Run(t.Context(), options(whole)))

	opts := options(db)
	for steps := 1; ; {
		ctx, cancel := context.WithCancel(t.Context())
		opts.Out = &interrupter{steps, cancel}
		before := catalog(db)
		err := migrations.Run(ctx, opts)
		interrupted := ctx.Err() != nil
		cancel()
		if !interrupted {
			must(t, err)
			break
		}
		if catalog(db) == before { // The last steps are repeated until all are done.
			steps++
		}
		db.Exec(pgtest.App, "UPDATE seen SET answer = answer || 'x'")
	}
	expectCatalog(t, db, catalog(whole))
	db.Exec(pgtest.App, "INSERT INTO seen VALUES ('new', 'x')")
	captured := capture(t, db, "east")
	if old, fresh := captured("old").Shown, captured("new").Shown; !old.Adopted || fresh.Adopted || fresh.Unseen {
		t.Errorf("the row from before is %+v, and the one from after %+v", old, fresh)
	}
}

func TestMigrationTakesOverTheSlotThatAKilledOneWasMaking(t *testing.T) {
	t.Parallel()
	// Making a slot waits for the transactions of every database.
	db := pgtest.NewOn(t, pgtest.NewServer(t, pgserver.Options{}))
	db.Exec(pgtest.Owner, existing)
	long := db.Connect(pgtest.App)
	exec(t, long, "BEGIN; SELECT pg_current_xact_id()")
	holder := func() int {
		return pgtest.Value[int](db, "SELECT coalesce(max(active_pid), 0) FROM pg_replication_slots")
	}
	// Postgres does not notice that the client of such a session has gone.
	left, ended := db.Connect(pgtest.Agent), make(chan error, 2)
	go func() {
		_, _ = left.Exec(t.Context(), "SELECT pg_create_logical_replication_slot("+keytable.SlotNameSQL+", 'pgoutput')")
		ended <- nil
	}()
	wait.For(t, "the first slot", func() bool { return holder() != 0 })
	first := holder()

	opts := options(db)
	opts.AgentURL += "&pool_max_conns=4"
	go func() { ended <- migrations.Run(t.Context(), opts) }()
	wait.For(t, "the second slot", func() bool { now := holder(); return now != 0 && now != first })
	exec(t, long, "COMMIT")
	must(t, <-ended)
	must(t, <-ended)
}

func TestRefusalChangesNothingAndItsFixWorks(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ ddl, cause string }{
		"no unique key":         {"CREATE TABLE seen (token text NOT NULL)", "no unique key"},
		"a wider unique key":    {"CREATE TABLE seen (token text, n int DEFAULT 1, PRIMARY KEY (token, n))", "no unique key"},
		"a partial unique key":  {"CREATE TABLE seen (token text NOT NULL); CREATE UNIQUE INDEX ON seen (token) WHERE token <> ''", "no unique key"},
		"a deferred unique key": {"CREATE TABLE seen (token text PRIMARY KEY DEFERRABLE)", "no unique key"},
		"a nullable key":        {"CREATE TABLE seen (token text UNIQUE)", "allows NULL"},
		"an INSERT rule":        {"CREATE TABLE seen (token text PRIMARY KEY); CREATE RULE tell AS ON INSERT TO seen DO ALSO NOTIFY seen", "rule tell on"},
		"an unlogged table":     {"CREATE UNLOGGED TABLE seen (token text PRIMARY KEY)", "unlogged"},
		"an unlogged partition": {`CREATE TABLE seen (token text PRIMARY KEY) PARTITION BY LIST (token);
			CREATE UNLOGGED TABLE rest PARTITION OF seen DEFAULT`, "unlogged"},
		"partitions without a primary key": {`CREATE TABLE seen (token text NOT NULL UNIQUE) PARTITION BY LIST (token);
			CREATE TABLE rest PARTITION OF seen DEFAULT`, "replica identity"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			db := pgtest.New(t)
			db.Exec(pgtest.Owner, c.ddl)
			_, fix, _ := strings.Cut(refusal(t, db, options(db), c.cause), "run: ")
			db.Exec(pgtest.Owner, fix)
			must(t, migrations.Run(t.Context(), options(db)))
			db.Exec(pgtest.Owner, "INSERT INTO seen VALUES ('k'); UPDATE seen SET token = token; DELETE FROM seen")
		})
	}
}

func refusal(t *testing.T, db *pgtest.DB, opts migrations.Options, want string) string {
	t.Helper()
	before := catalog(db)
	err := migrations.Run(t.Context(), opts)
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Fatalf("got %v, want a refusal with %q", err, want)
	}
	expectCatalog(t, db, before)
	return err.Error()
}

func TestWrongSettingsAreRefusedWithTheFix(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	db.Exec(pgtest.Owner, existing+`; CREATE VIEW window_on AS TABLE seen; CREATE UNIQUE INDEX ON seen (token, answer);
		CREATE TABLE other (token text PRIMARY KEY, amount float8 NOT NULL UNIQUE)`)
	db.Exec(pgtest.Superuser, "CREATE TABLE theirs (token text PRIMARY KEY)")
	type edits map[string]func(*migrations.Options)
	refuse := func(cases edits) {
		for want, edit := range cases {
			opts := options(db)
			edit(&opts)
			refusal(t, db, opts, want)
		}
	}
	refuse(edits{
		"GRANT CREATE ON DATABASE":       func(o *migrations.Options) { o.URL = db.URL(pgtest.App) },
		`CREATE ROLE "nobody" LOGIN`:     func(o *migrations.Options) { o.AgentRole = "nobody" },
		"pass a connection as role":      func(o *migrations.Options) { o.Tables[0].Name = "theirs" },
		"the table behind it":            func(o *migrations.Options) { o.Tables[0].Name = "window_on" },
		"check table.name":               func(o *migrations.Options) { o.Tables[0].Name = "Seen" },
		"or set table.ttl":               func(o *migrations.Options) { o.Tables[0].TTL = 0 },
		`choose from ["answer" "token"]`: func(o *migrations.Options) { o.Tables[0].Effect = "response.id" },
		"pg_timezone_names":              func(o *migrations.Options) { o.Tables[0].TimeZone = "Nowhere/Land" },
		"remove it from table.local":     func(o *migrations.Options) { o.Tables[0].Local = []string{"token"} },
		"a column of one of these types": func(o *migrations.Options) { o.Tables[0].Name, o.Tables[0].Key = "other", []string{"amount"} },
	})
	db.Exec(pgtest.Owner, "ALTER TABLE seen ALTER answer SET NOT NULL")
	must(t, migrations.Run(t.Context(), options(db)))
	refuse(edits{
		"add --cloned":       func(o *migrations.Options) { o.Region = "west" },
		"already replicates": func(o *migrations.Options) { o.Tables[0].Name = "other" },
		"table.key was":      func(o *migrations.Options) { o.Tables[0].Key = []string{"token", "answer"} },
	})
}

func TestNoTableIsCreatedBesideTheOneThatWasProbablyMeant(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	db.Exec(pgtest.Owner, `CREATE SCHEMA shop; CREATE TABLE shop.idempotency (key text PRIMARY KEY); CREATE TABLE shop."Claims" (key text PRIMARY KEY)`)
	opts := options(db)
	for name, meant := range map[string]string{"": "shop.idempotency", "claims": `shop."Claims"`} {
		opts.Tables[0] = keytable.Mapping{Name: name}
		refusal(t, db, opts, meant)
	}
	opts.Tables[0].Name = "public.claims"
	must(t, migrations.Run(t.Context(), opts))
}

func TestServerThatCannotPublishIsRefused(t *testing.T) {
	t.Parallel()
	server := pgtest.NewServer(t, pgserver.Options{Settings: map[string]string{"wal_level": "replica"}})
	db := pgtest.NewOn(t, server)
	db.Exec(pgtest.Owner, existing)
	refusal(t, db, options(db), "ALTER SYSTEM SET wal_level = logical")

	standby, err := server.Standby(t.Context())
	must(t, err)
	defer func() { must(t, standby.Close()) }()
	opts := options(db)
	opts.URL = standby.URL(pgtest.Owner, db.Name)
	refusal(t, db, opts, "connect to the primary")
}

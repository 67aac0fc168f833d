package migrations_test

import (
	"crypto/rand"
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/migrations"
)

const claims = `CREATE TABLE claims (shop int NOT NULL DEFAULT 1, token varchar(64) NOT NULL, state varchar(16) NOT NULL DEFAULT 'pending',
		reply jsonb, note text, expires_at timestamptz NOT NULL DEFAULT now() + '1 day');
	CREATE UNIQUE INDEX old_key ON claims (shop, token);
	GRANT ALL ON claims TO ` + pgtest.App

func adoptClaims(t *testing.T) (*pgtest.DB, migrations.Options) {
	db := pgtest.New(t)
	db.Exec(pgtest.Owner, claims)
	opts := options(db)
	opts.Mapping = keytable.Mapping{Name: "claims", Key: []string{"shop", "token"}, Effect: "reply.charge"}
	must(t, migrations.Run(t.Context(), opts))
	return db, opts
}

func exec(t *testing.T, conn *pgx.Conn, sql string) {
	t.Helper()
	if _, err := conn.Exec(t.Context(), sql); err != nil {
		t.Fatalf("%s: %v", sql, err)
	}
}

// everyWrite takes each way through the triggers, and leaves one completed row.
func everyWrite(renamed ...string) string {
	return strings.NewReplacer(append(renamed, ":key", "'"+rand.Text()+"'")...).Replace(`
		INSERT INTO claims (token) VALUES ('emptied') ON CONFLICT DO NOTHING; TRUNCATE claims;
		INSERT INTO claims (token) VALUES (:key); UPDATE claims SET state = 'failed'; UPDATE claims SET state = 'pending';
		DELETE FROM claims; INSERT INTO claims (token) VALUES (:key); UPDATE claims SET token = token || 'x';
		UPDATE claims SET state = 'completed'; UPDATE claims SET state = 'pending'; UPDATE claims SET state = 'completed'; UPDATE claims SET reply = '{}'`)
}

func TestWritesSurviveAnAlterOrTheAlterIsRefused(t *testing.T) {
	t.Parallel()
	db, opts := adoptClaims(t)
	pooled := db.Connect(pgtest.App)
	var renamed []string
	write := func() {
		t.Helper()
		exec(t, pooled, everyWrite(renamed...))
		exec(t, db.Connect(pgtest.App), everyWrite(renamed...)) // It has no plans from before the change.
		table := strings.NewReplacer(renamed...).Replace("claims")
		if state := pgtest.Value[int](db, "SELECT idemesh_flags & 3 FROM "+table); state != 2 {
			t.Fatalf("the completed row is stamped with state %d", state)
		}
	}
	write()
	for _, change := range []string{
		"ALTER TABLE claims ALTER shop TYPE bigint",
		"ALTER TABLE claims ALTER token TYPE text",
		"ALTER TABLE claims ALTER state TYPE text",
		"ALTER TABLE claims ALTER reply TYPE json",
		"ALTER TABLE claims ALTER expires_at TYPE timestamp",
		"CREATE UNIQUE INDEX new_key ON claims (shop, token); DROP INDEX old_key",
	} {
		if _, err := db.Pool(pgtest.Owner).Exec(t.Context(), change); err == nil {
			t.Fatalf("%s was not refused", change)
		}
		opts.Alter = change
		must(t, migrations.Run(t.Context(), opts))
		write()
	}
	for _, c := range []struct{ change, from, to string }{
		{"ALTER TABLE claims ALTER note TYPE varchar(9), ADD more int", "-", "-"},
		{"ALTER TABLE claims ADD tries int NOT NULL DEFAULT 0; ALTER TABLE claims ALTER tries TYPE bigint", "-", "-"},
		{"ALTER TABLE claims DROP note; REINDEX TABLE claims", "-", "-"},
		{"ALTER TABLE claims RENAME state TO status", "state", "status"},
		{"ALTER TABLE claims RENAME token TO nonce", "token", "nonce"},
		{"ALTER TABLE claims RENAME expires_at TO valid_until", "-", "-"},
		{"ALTER TABLE claims RENAME reply TO answer", "reply", "answer"},
		{"ALTER TABLE claims RENAME TO request_keys", "claims", "request_keys"},
	} {
		db.Exec(pgtest.Owner, c.change)
		renamed = append(renamed, c.from, c.to)
		write()
	}
}

func TestWritesSurviveACascadingDropAndMigrateMendsIt(t *testing.T) {
	t.Parallel()
	db, opts := adoptClaims(t)
	pooled := db.Connect(pgtest.App)
	for _, column := range []string{"idemesh_born", "idemesh_extra"} {
		exec(t, pooled, everyWrite())
		db.Exec(pgtest.Owner, "ALTER TABLE claims DROP "+column+" CASCADE")
		exec(t, pooled, everyWrite())
		must(t, migrations.Run(t.Context(), opts))
		exec(t, pooled, "UPDATE claims SET note = 'later'")
	}
	if refills := pgtest.Value[int](db, "SELECT truncations FROM idemesh.region"); refills != 4 {
		t.Errorf("two truncations and two gaps in the stamps asked for %d refills", refills)
	}
}

func TestWritesSurviveANewOwner(t *testing.T) {
	t.Parallel()
	db, _ := adoptClaims(t)
	pooled := db.Connect(pgtest.App)
	exec(t, pooled, everyWrite())
	db.Exec(pgtest.Superuser, "ALTER TABLE claims OWNER TO "+pgtest.App)
	exec(t, pooled, everyWrite())
	if state := pgtest.Value[int](db, "SELECT idemesh_flags & 3 FROM claims"); state != 2 {
		t.Errorf("the completed row is stamped with state %d", state)
	}
}

func TestAlterThatLeavesNoTableToAdoptChangesNothing(t *testing.T) {
	t.Parallel()
	db, opts := adoptClaims(t)
	if _, err := db.Pool(pgtest.Owner).Exec(t.Context(), "ALTER TABLE claims DROP idemesh_born"); err == nil {
		t.Error("dropping a stamp was not refused")
	}
	for want, alter := range map[string]string{
		"no unique key":                    "DROP INDEX old_key",
		"has no column \"reply\"":          "ALTER TABLE claims DROP reply",
		"--alter: ERROR: syntax":           "ALTER TABEL claims",
		"must leave the idemesh_*":         "ALTER TABLE claims DROP idemesh_born",
		"check table.name":                 "ALTER TABLE claims RENAME TO others",
		"does not name the table that was": "ALTER TABLE claims RENAME TO others; CREATE TABLE claims (LIKE others INCLUDING ALL)",
	} {
		opts.Alter = alter
		refusal(t, db, opts, want)
	}
}

func TestSerializableClaimsOfNeighbouringKeysNeverFail(t *testing.T) {
	t.Parallel()
	db, _ := adoptClaims(t)
	db.Exec(pgtest.App, "INSERT INTO claims (token, state, expires_at) SELECT 'kept-' || i, 'completed', 'infinity' FROM generate_series(0, 24) i")
	clients := make([]*pgx.Conn, 4)
	for i := range clients {
		clients[i] = db.Connect(pgtest.App)
	}
	cleaner := db.Connect(pgtest.App)
	for round := range 25 {
		exec(t, cleaner, fmt.Sprintf("BEGIN; DELETE FROM claims WHERE token = 'kept-%d'", round))
		for i, client := range clients {
			exec(t, client, fmt.Sprintf("BEGIN ISOLATION LEVEL SERIALIZABLE; INSERT INTO claims (token) VALUES ('order-%03d-%d') ON CONFLICT DO NOTHING", round, i))
		}
		for i := range clients {
			exec(t, clients[(i*3+round)%len(clients)], "COMMIT")
		}
		exec(t, cleaner, "COMMIT")
	}
}

func TestOlderTransactionsDeletionDoesNotHideANewerOne(t *testing.T) {
	t.Parallel()
	db, _ := adoptClaims(t)
	db.Exec(pgtest.App, "INSERT INTO claims (token, state) VALUES ('k', 'completed'), ('l', 'completed')")
	older, newer := db.Connect(pgtest.App), db.Connect(pgtest.App)
	exec(t, older, "BEGIN; SELECT pg_current_xact_id()")
	exec(t, newer, "BEGIN; DELETE FROM claims WHERE token = 'k'")
	const last = "SELECT pg_sequence_last_value('idemesh.last_deletion')"
	noted := pgtest.Value[int64](db, last)
	exec(t, older, "DELETE FROM claims WHERE token = 'l'; COMMIT")
	if now := pgtest.Value[int64](db, last); now != noted {
		t.Errorf("the last deletion went back from transaction %d, which is still open, to %d", noted, now)
	}
}

// Without a floor, the rerun would look like a duplicate of the deleted result.
func TestSerializableRerunSucceedsADeletionThatItCannotSee(t *testing.T) {
	t.Parallel()
	for name, commitFirst := range map[string]bool{"committed after its snapshot": true, "still open": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			db, _ := adoptClaims(t)
			rerun, deleter := db.Connect(pgtest.App), db.Connect(pgtest.App)
			db.Exec(pgtest.App, "INSERT INTO claims (token, state) VALUES ('k', 'completed')")
			first := pgtest.Value[int64](db, "SELECT idemesh_stamp FROM claims")
			exec(t, rerun, "BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT")
			exec(t, deleter, "BEGIN; DELETE FROM claims")
			if commitFirst {
				exec(t, deleter, "COMMIT")
			}
			done := make(chan error)
			go func() {
				_, err := rerun.Exec(t.Context(), "INSERT INTO claims (token) VALUES ('k'); COMMIT")
				done <- err
			}()
			if !commitFirst {
				wait.For(t, "the rerun to wait", func() bool {
					return pgtest.Value[bool](db, "SELECT pg_blocking_pids($1) <> '{}'", rerun.PgConn().PID())
				})
				exec(t, deleter, "COMMIT")
			}
			must(t, <-done)
			if floor := pgtest.Value[int64](db, "SELECT idemesh_floor FROM claims"); floor < first {
				t.Errorf("the floor is %d, below the deleted result's %d", floor, first)
			}
		})
	}
}

func TestTablePartitionedByTimeIsRefusedWithTheReason(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	db.Exec(pgtest.Owner, "CREATE TABLE seen (token text, at timestamptz, PRIMARY KEY (token, at)) PARTITION BY RANGE (at)")
	opts := options(db)
	for _, key := range [][]string{{"token"}, {"token", "at"}} {
		opts.Mapping.Key = key
		refusal(t, db, opts, `is partitioned by the time "at"`)
	}
}

func TestNamesMayBeQuotedAsInSQL(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	db.Exec(pgtest.Owner, `CREATE SCHEMA "Billing"; CREATE TABLE "Billing"."Keys" ("Id" uuid, "Key" text PRIMARY KEY, "Done" boolean, "Reply" jsonb)`)
	opts := options(db)
	opts.Mapping = keytable.Mapping{Name: `"Billing"."Keys"`, Key: []string{`"Key"`}, State: keytable.States{CompletedIfSet: `"Done"`},
		Effect: `"Reply".id`, Local: []string{`"Id"`}, TTL: keytable.Forever}
	must(t, migrations.Run(t.Context(), opts))
	const stored = "SELECT mapping::text FROM idemesh.region"
	quoted := pgtest.Value[string](db, stored)

	opts.Mapping = keytable.Mapping{Name: "Billing.Keys", Key: []string{"Key"}, State: keytable.States{CompletedIfSet: "Done"},
		Effect: "Reply.id", Local: []string{"Id"}, TTL: keytable.Forever}
	must(t, migrations.Run(t.Context(), opts))
	if plain := pgtest.Value[string](db, stored); plain != quoted {
		t.Errorf("the quoted mapping is stored as %s, and the plain one as %s", quoted, plain)
	}
}

func TestNewRegionWritesTheNewestFormatBeforeItHasMetAPeer(t *testing.T) {
	t.Parallel()
	db, _ := adoptClaims(t)
	db.Exec(pgtest.App, "INSERT INTO claims (token) VALUES ('k')")
	if flags := pgtest.Value[int](db, "SELECT idemesh_flags FROM claims"); flags&keytable.FlagFormat2 == 0 {
		t.Errorf("its first row has the flags %b", flags)
	}
}

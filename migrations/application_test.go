package migrations_test

import (
	"crypto/rand"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/migrations"
)

const claims = `CREATE TABLE claims (shop int NOT NULL DEFAULT 1, token varchar(64) NOT NULL, state varchar(16) NOT NULL DEFAULT 'pending',
		reply jsonb, note text, expires_at timestamptz NOT NULL DEFAULT now() + '1 day');
	CREATE UNIQUE INDEX old_key ON claims (shop, token);
	GRANT ALL ON claims TO ` + pgtest.App

func claimsOptions(db *pgtest.DB) migrations.Options {
	opts := options(db)
	opts.Tables[0] = keytable.Mapping{Name: "claims", Key: []string{"shop", "token"}, Effect: "reply.charge"}
	return opts
}

func adoptClaims(t *testing.T) (*pgtest.DB, migrations.Options) {
	db := pgtest.New(t)
	db.Exec(pgtest.Owner, claims)
	must(t, migrations.Run(t.Context(), claimsOptions(db)))
	return db, claimsOptions(db)
}

func exec(t *testing.T, conn *pgx.Conn, sql string) {
	t.Helper()
	if _, err := conn.Exec(t.Context(), sql); err != nil {
		t.Fatalf("%s: %v", sql, err)
	}
}

// everyWrite leaves one completed row.
func everyWrite(renamed ...string) string {
	return strings.NewReplacer(append(renamed, ":key", "'"+rand.Text()+"'")...).Replace(`
		DELETE FROM claims; INSERT INTO claims (token) VALUES (:key); UPDATE claims SET token = token || 'x';
		UPDATE claims SET state = 'completed'; UPDATE claims SET reply = '{}'`)
}

func TestNoMigrationOfTheApplicationIsRefusedOrStopsItsWrites(t *testing.T) {
	t.Parallel()
	db, _ := adoptClaims(t)
	pooled := db.Connect(pgtest.App)
	var renamed []string
	for _, c := range []struct{ change, from, to string }{
		{"ALTER TABLE claims ALTER shop TYPE bigint, ALTER token TYPE text, ALTER state TYPE text", "-", "-"},
		{"ALTER TABLE claims ALTER reply TYPE json, ALTER expires_at TYPE timestamp", "-", "-"},
		{"ALTER TABLE claims ADD tries int NOT NULL DEFAULT 0; ALTER TABLE claims ALTER tries TYPE bigint", "-", "-"},
		{"ALTER TABLE claims DROP note; REINDEX TABLE claims; TRUNCATE claims", "-", "-"},
		{"ALTER TABLE claims OWNER TO " + pgtest.App, "-", "-"},
		{"ALTER TABLE claims RENAME state TO status", "state", "status"},
		{"ALTER TABLE claims RENAME token TO nonce", "token", "nonce"},
		{"ALTER TABLE claims DROP expires_at", "-", "-"},
		{"ALTER TABLE claims RENAME TO request_keys", "claims", "request_keys"},
	} {
		db.Exec(pgtest.Superuser, c.change)
		renamed = append(renamed, c.from, c.to)
		exec(t, pooled, everyWrite(renamed...))
	}
	db.Exec(pgtest.App, "DROP TABLE request_keys")
}

func TestAlterChangesTheTableAndItsMappingTogether(t *testing.T) {
	t.Parallel()
	db, opts := adoptClaims(t)
	// The old index was the replica identity, and a published table takes no update without one.
	opts.Alter = "CREATE UNIQUE INDEX new_key ON claims (shop, token); DROP INDEX old_key; ALTER TABLE claims RENAME token TO nonce"
	opts.Tables[0].Key = []string{"shop", "nonce"}
	must(t, migrations.Run(t.Context(), opts))
	db.Exec(pgtest.App, everyWrite("token", "nonce"))
	if shown := capture(t, db, "east")("1", pgtest.Value[string](db, "SELECT nonce FROM claims")).Shown; shown == nil || shown.State != crdt.Completed {
		t.Errorf("the ledger shows %+v", shown)
	}
}

func TestAlterThatLeavesNoTableToAdoptChangesNothing(t *testing.T) {
	t.Parallel()
	db, opts := adoptClaims(t)
	for want, alter := range map[string]string{
		"no unique key":           "DROP INDEX old_key",
		"has no column \"reply\"": "ALTER TABLE claims DROP reply",
		"--alter: ERROR: syntax":  "ALTER TABEL claims",
		"check table.name":        "ALTER TABLE claims RENAME TO others",
	} {
		opts.Alter = alter
		refusal(t, db, opts, want)
	}
}

func TestACopyTakesANewNameAndNoneOfTheOriginalsDebts(t *testing.T) {
	t.Parallel()
	db, opts := adoptClaims(t)
	db.Exec(pgtest.Agent, `INSERT INTO idemesh.compensations (id, kind, state, reason, key, key_parts, loser, keep_until)
		VALUES ('owed', 'duplicate', 'queued', 'plain', '{}', '{1,k}', '{}', 0)`)
	original := pgtest.Value[string](db, "SELECT instance::text FROM idemesh.region")
	opts.Region, opts.Peers, opts.Cloned = "north", []string{"east"}, true
	must(t, migrations.Run(t.Context(), opts))
	const state = `SELECT concat_ws(' ', name, instance::text = $1, (SELECT count(*) FROM idemesh.compensations), (SELECT string_agg(region, ',') FROM idemesh.peers)) FROM idemesh.region`
	if got := pgtest.Value[string](db, state, original); got != "north f 0 east" {
		t.Errorf("its name, whether it is the same instance, its items and its peers are: %s", got)
	}
	db.Exec(pgtest.App, "INSERT INTO claims (token) VALUES ('new')")
	if shown := capture(t, db, "north")("1", "new").Shown; shown == nil || shown.Origin != "north" {
		t.Errorf("the ledger shows %+v", shown)
	}
}

func TestTablePartitionedByTimeIsRefusedWithTheReason(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	db.Exec(pgtest.Owner, "CREATE TABLE seen (token text, at timestamptz, PRIMARY KEY (token, at)) PARTITION BY RANGE (at)")
	opts := options(db)
	for _, key := range [][]string{{"token"}, {"token", "at"}} {
		opts.Tables[0].Key = key
		refusal(t, db, opts, `is partitioned by the time "at"`)
	}
}

func TestNamesMayBeQuotedAsInSQL(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	db.Exec(pgtest.Owner, `CREATE SCHEMA "Billing"; CREATE TABLE "Billing"."Keys" ("Id" uuid, "Key" text PRIMARY KEY, "Done" boolean, "Reply" jsonb)`)
	opts := options(db)
	opts.Tables[0] = keytable.Mapping{Name: `"Billing"."Keys"`, Key: []string{`"Key"`}, State: keytable.States{CompletedIfSet: `"Done"`},
		Effect: `"Reply".id`, Local: []string{`"Id"`}, TTL: keytable.Forever}
	must(t, migrations.Run(t.Context(), opts))
	const stored = "SELECT mapping::text FROM idemesh.tables"
	quoted := pgtest.Value[string](db, stored)

	opts.Tables[0] = keytable.Mapping{Name: "Billing.Keys", Key: []string{"Key"}, State: keytable.States{CompletedIfSet: "Done"},
		Effect: "Reply.id", Local: []string{"Id"}, TTL: keytable.Forever}
	must(t, migrations.Run(t.Context(), opts))
	if plain := pgtest.Value[string](db, stored); plain != quoted {
		t.Errorf("the quoted mapping is stored as %s, and the plain one as %s", quoted, plain)
	}
}

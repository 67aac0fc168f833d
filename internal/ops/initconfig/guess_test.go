package initconfig_test

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/keytable/sample"
	"github.com/idemesh/idemesh/internal/ops/initconfig"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

func list(values ...string) []string { return values }

func states(column string, pending, completed, failed []string) keytable.States {
	return keytable.States{Column: column, Pending: pending, Completed: completed, Failed: failed}
}

var shapes = []struct {
	name, ddl string
	want      keytable.Mapping
}{
	{"natural key, effect inside the response", `
		CREATE TABLE idempotency_keys (tenant_id int, scope text, key text, request_hash text, status_code int2, response jsonb,
			state text DEFAULT 'pending', completed_at timestamptz, created_at timestamptz, expires_at timestamptz, PRIMARY KEY (tenant_id, scope, key));
		INSERT INTO idempotency_keys VALUES (1, 's', 'k', 'h', 201, '{"order_id": 1, "charge_id": "c"}', 'completed'), (1, 's', 'l', 'h', 201, '[]', 'completed')`,
		keytable.Mapping{Name: "idempotency_keys", Key: list("tenant_id", "scope", "key"), State: states("state", list("pending"), list("completed"), list("failed")),
			RequestHash: "request_hash", StatusCode: "status_code", Created: "created_at", Expires: "expires_at", Effect: "response.charge_id"}},
	{"empty, with a surrogate id and upper-case states", `
		CREATE TABLE orders (idempotency_key text UNIQUE);
		CREATE TABLE idempotency (id uuid PRIMARY KEY DEFAULT gen_random_uuid(), buyer uuid NOT NULL, idempotency_key text NOT NULL,
			status text DEFAULT 'PENDING', error_code text, psp_txn_id text, updated_at timestamp, expiry_at timestamp, UNIQUE (buyer, idempotency_key))`,
		keytable.Mapping{Name: "idempotency", Key: list("buyer", "idempotency_key"), Expires: "expiry_at", TimeZone: "UTC", Effect: "psp_txn_id",
			State: states("status", list("PENDING"), list("COMPLETED", "COMPLETE", "SUCCESS", "SUCCEEDED", "SUCCESSFUL", "FINISHED", "DONE"), list("FAILED"))}},
	{"no state and no expiry", "CREATE TABLE processed_messages (key text PRIMARY KEY, result text NOT NULL, created_at timestamptz)",
		keytable.Mapping{Name: "processed_messages", Key: list("key"), Created: "created_at", TTL: keytable.Forever}},
	{"serial id and free-form steps", `
		CREATE TABLE request_keys (id serial PRIMARY KEY, shop int NOT NULL, token text NOT NULL, step text DEFAULT 'started',
			locked_at timestamptz, reply_code int, UNIQUE (shop, token));
		CREATE TABLE trips (id serial PRIMARY KEY, request_key_id int REFERENCES request_keys);
		INSERT INTO request_keys (shop, token, step) VALUES (1, 'a', 'finished'), (1, 'b', 'card_charged')`,
		keytable.Mapping{Name: "request_keys", Key: list("shop", "token"), StatusCode: "reply_code", TTL: keytable.Forever,
			State: states("step", list("card_charged", "started"), list("finished"), list("failed"))}},
	{"short names", `
		CREATE TABLE api_calls (idem_key text PRIMARY KEY, body jsonb, expires_at timestamptz);
		INSERT INTO api_calls VALUES ('a', '{"payment_id": "pi_1"}')`,
		keytable.Mapping{Name: "api_calls", Key: list("idem_key"), Expires: "expires_at", Effect: "body.payment_id"}},
	{"a hash with an unusual name", "CREATE TABLE calls (idempotency_key text PRIMARY KEY, order_sha text, expires int8)",
		keytable.Mapping{Name: "calls", Key: list("idempotency_key"), Expires: "expires", RequestHash: "order_sha"}},
	{"states from a check", `
		CREATE TABLE calls (idempotency_key varchar(64) PRIMARY KEY, status varchar(9) CHECK (status IN ('running', 'done', 'error')), expires int8)`,
		keytable.Mapping{Name: "calls", Key: list("idempotency_key"), Expires: "expires", State: states("status", list("running"), list("done"), list("error"))}},
	{"an enum and names that YAML would misread", `
		CREATE SCHEMA "Pay"; CREATE TYPE phase AS ENUM ('no', E'a\n# ${HOME}: "b', 'Succeeded');
		CREATE TABLE "Pay"."Idempotency: Keys" ("null" text PRIMARY KEY, "State" phase, "expiresAt" timestamptz, fingerprint bytea)`,
		keytable.Mapping{Name: "Pay.Idempotency: Keys", Key: list("null"), Expires: "expiresAt", RequestHash: "fingerprint",
			State: states("State", list("a\n# ${HOME}: \"b", "no"), list("Succeeded"), []string{})}},
	{"an empty table whose status is NULL until the end", "CREATE TABLE idempotency (key text PRIMARY KEY, status int, body bytea, expires_in int)",
		keytable.Mapping{Name: "idempotency", Key: list("key"), StatusCode: "status", TTL: keytable.Forever, State: keytable.States{CompletedIfSet: "status"}}},
	{"numbers that nothing explains", "CREATE TABLE idempotency (key text PRIMARY KEY, status int NOT NULL DEFAULT 0, response text)",
		keytable.Mapping{Name: "idempotency", Key: list("key"), TTL: keytable.Forever, State: keytable.States{CompletedIfSet: "response"}}},
	{"a finish time that failures set too", `
		CREATE TABLE idempotency (key text PRIMARY KEY, finished_at timestamptz, failed boolean NOT NULL, result text, user_agent text);
		INSERT INTO idempotency VALUES ('a', now(), false, 'r', 'u'), ('b', now(), true, NULL, NULL)`,
		keytable.Mapping{Name: "idempotency", Key: list("key"), TTL: keytable.Forever, State: keytable.States{CompletedIfSet: "result", FailedIfSet: "failed"}}},
	{"optional columns that are no result", `
		CREATE TABLE idempotency (key text PRIMARY KEY, user_id int, remark text);
		INSERT INTO idempotency VALUES ('a', 1, 'r'), ('b', NULL, NULL)`,
		keytable.Mapping{Name: "idempotency", Key: list("key"), TTL: keytable.Forever}},
	{"a schema with a dot, and an epoch expiry in the primary key", `
		CREATE SCHEMA "v1.2"; CREATE TABLE "v1.2".idempotency (key text UNIQUE, expires int8, PRIMARY KEY (key, expires))`,
		keytable.Mapping{Name: `"v1.2".idempotency`, Key: list("key"), Expires: "expires"}},
	{"a status code that is 0 until the end", `
		CREATE TABLE idempotency (key text PRIMARY KEY, status_code int NOT NULL DEFAULT 0, body bytea NOT NULL DEFAULT '');
		INSERT INTO idempotency VALUES ('a', 201), ('b', 402), ('c', 0)`,
		keytable.Mapping{Name: "idempotency", Key: list("key"), StatusCode: "status_code", TTL: keytable.Forever,
			State: states("status_code", list("0"), list("200", "201", "202", "204", "402"), []string{})}},
	{"a flag that is true until the end", "CREATE TABLE idempotency (key text PRIMARY KEY, in_progress boolean NOT NULL DEFAULT true)",
		keytable.Mapping{Name: "idempotency", Key: list("key"), TTL: keytable.Forever, State: states("in_progress", list("true"), list("false"), []string{})}},
	{"a flag for success", "CREATE TABLE idempotency (key text PRIMARY KEY, success boolean)",
		keytable.Mapping{Name: "idempotency", Key: list("key"), TTL: keytable.Forever, State: keytable.States{CompletedIfSet: "success"}}},
	{"a status that says nothing, beside a flag that does", `
		CREATE TABLE idempotency (key text PRIMARY KEY, status text NOT NULL DEFAULT 'active', is_completed boolean NOT NULL);
		INSERT INTO idempotency VALUES ('a', 'active', true)`,
		keytable.Mapping{Name: "idempotency", Key: list("key"), TTL: keytable.Forever, State: states("is_completed", list("false"), list("true"), []string{})}},
	{"a key to which an ORM gave a default", "CREATE TABLE requests (id text PRIMARY KEY, idempotency_key text NOT NULL DEFAULT '' UNIQUE)",
		keytable.Mapping{Name: "requests", Key: list("idempotency_key"), TTL: keytable.Forever}},
	{"a boolean for a state", "CREATE TABLE idempotency (key text PRIMARY KEY, is_done boolean, valid_until date)",
		keytable.Mapping{Name: "idempotency", Key: list("key"), Expires: "valid_until", TimeZone: "UTC", State: states("is_done", list("false"), list("true"), []string{})}},
}

func TestWrittenConfigurationMapsTheTable(t *testing.T) {
	t.Setenv("IDEMESH_SECRET", strings.Repeat("s", 32))
	t.Setenv(config.RegionVariable, "")
	for _, shape := range shapes {
		t.Run(shape.name, func(t *testing.T) {
			db := pgtest.New(t)
			db.Exec(pgtest.Owner, shape.ddl)
			pool := db.Pool(pgtest.Owner)
			name, err := initconfig.FindTable(t.Context(), pool)
			must(t, err)
			found, err := initconfig.Table(t.Context(), pool, name, "UTC")
			must(t, err)
			path := filepath.Join(t.TempDir(), "idemesh.yaml")
			must(t, os.WriteFile(path, []byte(initconfig.File(initconfig.Alone("a", db.URL(pgtest.Agent)), &found)), 0o600))
			cfg, err := config.Load(path, "")
			must(t, err)
			if !reflect.DeepEqual(cfg.Table, shape.want) {
				t.Errorf("got  %#v\nwant %#v", cfg.Table, shape.want)
			}
			table, err := keytable.Inspect(t.Context(), pool, cfg.Table)
			must(t, err)
			rows, err := sample.Take(t.Context(), pool, table)
			must(t, err)
			must(t, rows.Check(t.Context()))
		})
	}
}

func TestExpiryIsUnsureWhileRowsAreKeptLongPastIt(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	db.Exec(pgtest.Owner, "CREATE TABLE idempotency (key text PRIMARY KEY, expires_at timestamptz)")
	for _, c := range []struct {
		age    string
		unsure bool
	}{{"1 hour", false}, {"300 days", true}} {
		db.Exec(pgtest.Owner, "INSERT INTO idempotency VALUES ($1::text, now() - $1::text::interval)", c.age)
		found, err := initconfig.Table(t.Context(), db.Pool(pgtest.Owner), "idempotency", "UTC")
		must(t, err)
		if file := initconfig.File(initconfig.Alone("a", "postgres://"), &found); strings.Contains(file, "If the application still honours them") != c.unsure {
			t.Errorf("with a row %s past its expiry:\n%s", c.age, file)
		}
	}
}

func TestAgentURLKeepsTheAddressAndDropsTheCredentials(t *testing.T) {
	for given, want := range map[string]string{
		"postgres://owner:hunter2@one:5432,two:5433/app?sslmode=require&password=hunter2": "postgres://idemesh@one:5432,two:5433/app?sslmode=require",
		"host=db port=6432 user=owner password=hunter2 dbname=app sslmode=require":        "postgres://idemesh@db:6432/app?sslmode=require",
		"postgres:///app?host=/run/postgresql&port=5432":                                  "postgres://idemesh@/app?host=%2Frun%2Fpostgresql&port=5432",
	} {
		if got, err := initconfig.AgentURL(given, "idemesh"); got != want || err != nil {
			t.Errorf("%s became %s, %v; want %s", given, got, err, want)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

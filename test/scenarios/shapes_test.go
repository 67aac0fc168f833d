package scenarios

import (
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

// shape is a table that applications have, with their SQL. $1 is the key and $2 the answer.
type shape struct {
	ddl     string
	mapping keytable.Mapping
	// claim is empty if rows are inserted finished.
	claim, finish, read, remove string
}

const customer = "'7d1f0c1e-52aa-4c57-9b0e-3f6f2a9d4e10'"

var (
	serialShape = shape{
		ddl: `CREATE TABLE merchants (id bigint PRIMARY KEY); INSERT INTO merchants VALUES (1);
			CREATE TABLE attempts (
				id bigserial PRIMARY KEY, merchant bigint NOT NULL REFERENCES merchants, nonce text NOT NULL,
				phase text NOT NULL DEFAULT 'opened', busy_since timestamptz, http_code integer, body bytea,
				created_at timestamptz NOT NULL DEFAULT now(), UNIQUE (merchant, nonce));
			CREATE TABLE shipments (id bigserial PRIMARY KEY, attempt bigint REFERENCES attempts ON DELETE SET NULL)`,
		mapping: keytable.Mapping{
			Name: "attempts", Key: []string{"merchant", "nonce"}, StatusCode: "http_code", TTL: time.Hour,
			State: keytable.States{Column: "phase", Completed: []string{"closed"}},
		},
		claim: `WITH claimed AS (INSERT INTO attempts (merchant, nonce, phase) VALUES (1, $1, 'reserved') RETURNING id)
			INSERT INTO shipments (attempt) SELECT id FROM claimed`,
		finish: "UPDATE attempts SET phase = 'closed', http_code = 200, body = convert_to($2, 'UTF8') WHERE nonce = $1",
		read:   "SELECT convert_from(body, 'UTF8') FROM attempts WHERE nonce = $1",
		remove: "DELETE FROM attempts WHERE nonce = $1",
	}
	upsertShape = shape{
		ddl: `CREATE TABLE dedupe (
			id uuid PRIMARY KEY DEFAULT gen_random_uuid(), org uuid NOT NULL, token varchar(200) NOT NULL,
			stage varchar(16) NOT NULL CHECK (stage IN ('pending', 'completed', 'failed')), answer jsonb,
			created_at timestamptz NOT NULL DEFAULT now(), expires_at timestamptz NOT NULL, UNIQUE (org, token))`,
		mapping: keytable.Mapping{Name: "dedupe", Key: []string{"org", "token"}, State: keytable.States{Column: "stage"}, Local: []string{"id"}},
		claim: `INSERT INTO dedupe (org, token, stage, expires_at) VALUES (` + customer + `, $1, 'pending', now() + interval '1 day')
			ON CONFLICT (org, token) DO UPDATE SET stage = dedupe.stage`,
		finish: `INSERT INTO dedupe (org, token, stage, answer, expires_at) VALUES (` + customer + `, $1, 'completed', to_jsonb($2::text), now() + interval '1 day')
			ON CONFLICT (org, token) DO UPDATE SET stage = excluded.stage, answer = excluded.answer`,
		read:   "SELECT answer #>> '{}' FROM dedupe WHERE token = $1",
		remove: "DELETE FROM dedupe WHERE token = $1",
	}
)

var shapes = map[string]shape{
	"natural key and default names": {
		ddl: `CREATE TABLE idempotency_keys (
			tenant_id bigint, scope text, key text, PRIMARY KEY (tenant_id, scope, key),
			state text NOT NULL DEFAULT 'pending', request_hash text NOT NULL, status_code smallint, response jsonb,
			created_at timestamptz NOT NULL DEFAULT now(), completed_at timestamptz, expires_at timestamptz NOT NULL DEFAULT now() + interval '1 day')`,
		claim:  "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES (7, 'pay', $1, 'h')",
		finish: "UPDATE idempotency_keys SET state = 'completed', status_code = 200, response = to_jsonb($2::text) WHERE key = $1",
		read:   "SELECT response #>> '{}' FROM idempotency_keys WHERE key = $1",
		remove: "DELETE FROM idempotency_keys WHERE key = $1",
	},
	"random id, capital states, zoneless expiry": {
		ddl: `CREATE TABLE orders_once (
			id uuid PRIMARY KEY DEFAULT gen_random_uuid(), buyer uuid NOT NULL, token text NOT NULL, UNIQUE (buyer, token),
			progress text NOT NULL DEFAULT 'OPEN', provider_ref text, body json, fault text,
			created_at timestamp DEFAULT now(), touched timestamp DEFAULT now(), good_until timestamp DEFAULT now() + interval '1 hour')`,
		mapping: keytable.Mapping{
			Name: "orders_once", Key: []string{"buyer", "token"}, Expires: "good_until", Effect: "provider_ref", Local: []string{"id"}, TimeZone: "UTC",
			State: keytable.States{Column: "progress", Pending: []string{"OPEN"}, Completed: []string{"PAID"}, Failed: []string{"DECLINED"}},
		},
		claim:  "INSERT INTO orders_once (buyer, token) VALUES (" + customer + ", $1)",
		finish: "UPDATE orders_once SET progress = 'PAID', provider_ref = $2, body = to_json($2::text), touched = now() WHERE token = $1",
		read:   "SELECT provider_ref FROM orders_once WHERE token = $1",
		remove: "DELETE FROM orders_once WHERE token = $1",
	},
	"no state and no expiry": {
		ddl:     "CREATE TABLE answers (token text PRIMARY KEY, answer text NOT NULL, created_at timestamptz NOT NULL DEFAULT now())",
		mapping: keytable.Mapping{Name: "answers", Key: []string{"token"}, TTL: time.Hour},
		finish:  "INSERT INTO answers VALUES ($1, $2)",
		read:    "SELECT answer FROM answers WHERE token = $1",
		remove:  "DELETE FROM answers WHERE token = $1",
	},
	"serial id, foreign keys, free-form steps": serialShape,
	"checked state, written by upsert":         upsertShape,
	"quoted names in another schema, enum from a third, epoch expiry, no primary key": {
		ddl: `CREATE SCHEMA "Billing"; CREATE SCHEMA kinds; CREATE TYPE kinds."Stage" AS ENUM ('Running', 'It''s done');
			CREATE TABLE "Billing"."Seen ""Keys""" (
				"Key" text NOT NULL UNIQUE, "Stage" kinds."Stage" NOT NULL DEFAULT 'Running', "select" text,
				"Expires At" bigint NOT NULL DEFAULT extract(epoch FROM now()) + 3600);
			GRANT USAGE ON SCHEMA "Billing" TO ` + pgtest.App + `; GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA "Billing" TO ` + pgtest.App,
		mapping: keytable.Mapping{
			Name: `Billing.Seen "Keys"`, Key: []string{"Key"}, Expires: "Expires At",
			State: keytable.States{Column: "Stage", Completed: []string{"It's done"}},
		},
		claim:  `INSERT INTO "Billing"."Seen ""Keys""" ("Key") VALUES ($1)`,
		finish: `UPDATE "Billing"."Seen ""Keys""" SET "Stage" = 'It''s done', "select" = $2 WHERE "Key" = $1`,
		read:   `SELECT "select" FROM "Billing"."Seen ""Keys""" WHERE "Key" = $1`,
		remove: `DELETE FROM "Billing"."Seen ""Keys""" WHERE "Key" = $1`,
	},
	"hash partitions": {
		ddl: `CREATE TABLE spread (token text PRIMARY KEY, state text NOT NULL DEFAULT 'pending', answer text,
				expires_at numeric NOT NULL DEFAULT (extract(epoch FROM now()) + 3600) * 1000) PARTITION BY HASH (token);
			CREATE TABLE spread_0 PARTITION OF spread FOR VALUES WITH (MODULUS 2, REMAINDER 0);
			CREATE TABLE spread_1 PARTITION OF spread FOR VALUES WITH (MODULUS 2, REMAINDER 1)`,
		mapping: keytable.Mapping{Name: "spread", Key: []string{"token"}},
		claim:   "INSERT INTO spread (token) VALUES ($1)",
		finish:  "UPDATE spread SET state = 'completed', answer = $2 WHERE token = $1",
		read:    "SELECT answer FROM spread WHERE token = $1",
		remove:  "DELETE FROM spread WHERE token = $1",
	},
}

func (s shape) run(r *region, name string) {
	if s.claim != "" {
		r.DB.Exec(pgtest.App, s.claim, name)
	}
	r.DB.Exec(pgtest.App, s.finish, name, r.Name)
}

func TestTablesAreAdoptedByConfigurationAlone(t *testing.T) {
	t.Parallel()
	for name, s := range shapes {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := meshtest.New(t, adopting(s.ddl, s.mapping))
			s.run(m.B, "old")
			m.Start()
			s.run(m.A, "new")
			s.run(m.A, "removed")
			m.CatchUp()
			m.CutFeeds()
			expect(t, "rows removed", m.B.DB.Exec(pgtest.App, s.remove, "removed"), 1)
			s.run(m.A, "raced")
			s.run(m.B, "raced")
			m.Heal()
			m.CatchUp()
			must(t, m.Compare(t.Context()))
			for _, r := range m.Regions {
				for name, answer := range map[string]string{"old": "b", "new": "a", "removed": "", "raced": "b"} {
					expect(t, name+" in "+r.Name, text(r, s.read, name), answer)
				}
			}
			owed := "duplicate queued"
			if s.mapping.Effect == "" {
				owed = "duplicate held"
			}
			expect(t, "owed by a", text(m.A, "SELECT kind || ' ' || state FROM idemesh.compensations"), owed)
			expect(t, "owed by b", count(m.B, "idemesh.compensations"), 0)
		})
	}
}

func TestApplicationFindsItsRowByIDAfterAMerge(t *testing.T) {
	t.Parallel()
	s := serialShape
	m := meshtest.Start(t, adopting(s.ddl, s.mapping))
	m.CutFeeds()
	// The ids collide: "running" is 1 in a, and 2 in b.
	m.A.DB.Exec(pgtest.App, s.claim, "running")
	s.run(m.A, "beaten")
	s.run(m.B, "beaten")
	s.run(m.B, "running")
	m.Heal()
	m.CatchUp()
	expect(t, "a's row 2", text(m.A, "SELECT nonce || ' ' || convert_from(body, 'UTF8') FROM attempts WHERE id = 2"), "beaten b")
	expect(t, "rows finished by id", m.A.DB.Exec(pgtest.App, "UPDATE attempts SET phase = 'closed', body = 'a' WHERE id = 1 AND phase = 'reserved'"), 1)
	m.CatchUp()
	for r, want := range map[*region]string{m.A: "running b; beaten b", m.B: "beaten b; running b"} {
		expect(t, "what the shipments of "+r.Name+" point to",
			text(r, "SELECT nonce || ' ' || convert_from(body, 'UTF8') FROM shipments s JOIN attempts a ON a.id = s.attempt ORDER BY s.id"), want)
	}
}

func TestSerializableClaimsOfDifferentKeysDoNotCollide(t *testing.T) {
	t.Parallel()
	s := upsertShape
	options := adopting(s.ddl, s.mapping)
	options.Dedicated = true // An open transaction would delay other tests' slots.
	m := meshtest.Start(t, options)
	sessions := map[string]*pgx.Conn{"one": m.A.DB.Connect(pgtest.App), "two": m.A.DB.Connect(pgtest.App)}
	for name, session := range sessions {
		_, err := session.Exec(t.Context(), "BEGIN ISOLATION LEVEL SERIALIZABLE")
		must(t, err)
		_, err = session.Exec(t.Context(), s.claim, name)
		must(t, err)
		_, err = session.Exec(t.Context(), s.finish, name, "a")
		must(t, err)
	}
	for _, session := range sessions {
		_, err := session.Exec(t.Context(), "COMMIT")
		must(t, err)
	}
	m.Converge()
	expect(t, "completed rows in b", count(m.B, "dedupe WHERE stage = 'completed'"), 2)
}

package migrations_test

import (
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/migrations"
)

func TestRedaction(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	migrate := func(redact ...string) error {
		return migrations.Run(t.Context(), migrations.Options{
			URL: db.URL(pgtest.Owner), AgentRole: pgtest.Agent, AgentURL: db.URL(pgtest.Agent), Region: "a", Tables: []keytable.Mapping{{Effect: "response.id", Redact: redact}},
		})
	}
	// conflict records one, with a copy of the row on each side.
	conflict := func(key string) string {
		db.Exec(pgtest.Owner, `INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, state, response, response_body)
			VALUES ('t', 's', $1, 'h', 'completed', '{"id": "ch_1", "secret": "hush"}', 'hush')`, key)
		db.Exec(pgtest.Owner, `INSERT INTO idemesh.conflicts (id, kind, rule, key, key_parts, loser, winner)
			SELECT key, 'duplicate', 'later_start', '{}', ARRAY[key], side, side
			FROM idempotency_keys t, jsonb_build_object('region', 'a', 'row', to_jsonb(t)) side WHERE key = $1`, key)
		return pgtest.Value[string](db, "SELECT string_agg(c::text, '') FROM idemesh.conflicts c")
	}
	if err := migrate(); err != nil {
		t.Fatal(err)
	}
	db.Exec(pgtest.Agent, `INSERT INTO idemesh.evidence (compensation_id, operation, "row") VALUES ('x', 'update', '{"response": {"secret": "hush"}}'), ('x', 'delete', NULL)`)
	if before := conflict("before"); !strings.Contains(before, "hush") {
		t.Fatalf("without table.redact, the conflict is %s", before)
	}

	t.Run("an entry that hides nothing, or too much, is refused", func(t *testing.T) {
		for entry, want := range map[string]string{
			"respons.secret": "respons", "response.cards[].number": "joined by dots", "tenant_id": "name its key", "response": "table.effect", "response.id": "table.effect",
		} {
			if err := migrate(entry); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%s: got %v, want %q", entry, err, want)
			}
		}
	})
	t.Run("stored and new copies lose the value, and the table keeps it", func(t *testing.T) {
		if err := migrate("response.secret"); err != nil {
			t.Fatal(err)
		}
		copies := conflict("after") + pgtest.Value[string](db, "SELECT string_agg(e::text, '') FROM idemesh.evidence e")
		if strings.Contains(copies, "hush") || strings.Contains(copies, "68757368") || strings.Count(copies, "ch_1") != 4 {
			t.Errorf("the copies are %s", copies)
		}
		if kept := pgtest.Value[int](db, "SELECT count(*) FROM idempotency_keys WHERE response->>'secret' = 'hush'"); kept != 2 {
			t.Errorf("%d rows kept their value", kept)
		}
	})
	t.Run("paths", func(t *testing.T) {
		for row, want := range map[string]string{
			`{"a": {"b": {"c": 1}, "d": 2}}`:                 `{"a": {"b": "[redacted]", "d": 2}}`,
			`{"a": [{"b": 1}, [{"b": 2}], {"d": 3}, 4, []]}`: `{"a": [{"b": "[redacted]"}, [{"b": "[redacted]"}], {"d": 3}, 4, []]}`,
			`{"a": "{\"b\": 1}"}`:                            `{"a": "[redacted]"}`,
			`{"a.b": 1}`:                                     `{"a.b": "[redacted]"}`,
			`{"idemesh_record": "(1)"}`:                      `{"idemesh_record": "[redacted]"}`,
			`{"a": null, "b": 1}`:                            `{"a": null, "b": 1}`,
		} {
			if got := pgtest.Value[string](db, `SELECT idemesh.redact($1::text::jsonb, '["a.b"]')::text`, row); got != want {
				t.Errorf("%s became %s, want %s", row, got, want)
			}
		}
	})
}

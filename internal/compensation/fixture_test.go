package compensation_test

import (
	"errors"
	"testing"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/migrations"
)

// newQueue returns the empty queue of a region whose one peer has never been heard.
func newQueue(t testing.TB) (*compensation.Queue, *pgtest.DB) {
	database := pgtest.New(t)
	err := migrations.Run(t.Context(), migrations.Options{URL: database.URL(pgtest.Owner), AgentRole: pgtest.Agent, AgentURL: database.URL(pgtest.Agent), Region: "a", Peers: []string{"b"}})
	if err != nil {
		t.Fatal(err)
	}
	pool, err := db.Connect(t.Context(), database.URL(pgtest.Agent))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(pool.Close)
	return compensation.NewQueue(pool), database
}

// add stores a conflict and a compensation, made that many days into 2030.
func add(database *pgtest.DB, id, kind string, state compensation.State, day int, key ...string) {
	database.Exec(pgtest.Agent, `
		WITH item AS (
			INSERT INTO idemesh.compensations (id, kind, state, reason, key, key_parts, loser, winner, created_at, keep_until)
			VALUES ($1, $2, $3, CASE WHEN $3 = 'held' THEN 'taken_over' ELSE 'plain' END, jsonb_build_object('key', $5::text[]), $5,
				'{"region": "a", "row": {"cents": 9007199254740993}}', '{"region": "b", "row": {"cents": 1}}',
				'2030-01-01Z'::timestamptz + $4 * interval '24 hours', 0) RETURNING *)
		INSERT INTO idemesh.conflicts (id, kind, rule, key, key_parts, loser, winner, detected_at)
		SELECT id, kind, 'later_completion', key, key_parts, loser, winner, created_at FROM item`, id, kind, state, day, key)
}

// code returns the code of the problem that err is, or "" for nil.
func code(err error) string {
	if p, ok := errors.AsType[*problem.Problem](err); ok {
		return p.Code
	} else if err != nil {
		return err.Error()
	}
	return ""
}

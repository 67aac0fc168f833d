package tables

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/test/release"
)

var sessions = flag.Uint64("sessions", 40, "seeded sessions of application SQL to play on each table")

// The tests in this file know only the application's own columns, and nothing of how idemesh follows them.
const (
	attemptsDDL = `CREATE TABLE attempts (account int NOT NULL, key text NOT NULL, state text NOT NULL, status int CHECK (status >= 200),
		charge text, tries int NOT NULL DEFAULT 0, expires_at timestamptz NOT NULL DEFAULT '2100-01-01Z', PRIMARY KEY (account, key))`
	attemptColumns = "key, state, status, charge, tries, expires_at"
)

// attemptMappings are ways to read the one table. What the application sees must not depend on them.
var attemptMappings = map[string]keytable.Mapping{
	"by state":         {StatusCode: "status", Effect: "charge", Expires: "expires_at"},
	"by a null column": {State: keytable.States{CompletedIfSet: "status"}, StatusCode: "status", Effect: "charge", TTL: keytable.Forever},
}

// writes are filled in by session.fill. Each returns the rows that it wrote.
var writes = []string{
	"INSERT INTO attempts (account, key, state) VALUES (:account, :key, 'pending')",
	"INSERT INTO attempts (account, key, state, expires_at) VALUES (:account, :key, 'pending', :expiry) ON CONFLICT DO NOTHING",
	"INSERT INTO attempts (account, key, state, status, charge) VALUES (:account, :key, 'completed', :status, :charge) ON CONFLICT DO NOTHING",
	`INSERT INTO attempts AS a (account, key, state) VALUES (:account, :key, 'pending')
		ON CONFLICT (account, key) DO UPDATE SET state = 'pending', status = NULL, expires_at = :expiry WHERE a.status >= 500 OR a.expires_at < now()`,
	`INSERT INTO attempts AS a (account, key, state, status, charge) VALUES (:account, :key, :state, :status, :charge)
		ON CONFLICT (account, key) DO UPDATE SET state = excluded.state, status = excluded.status, charge = excluded.charge, tries = a.tries + 1`,
	"UPDATE attempts SET state = 'completed', status = :status, charge = :charge WHERE :row AND state = 'pending'",
	"UPDATE attempts SET state = 'completed', status = 503 WHERE :row",
	"UPDATE attempts SET state = :state, status = NULL WHERE :row AND state = :state",
	"UPDATE attempts SET state = 'failed', status = NULL, expires_at = :expiry WHERE :row",
	"UPDATE attempts SET tries = tries + 1 WHERE :row AND tries < 2",
	"UPDATE attempts SET tries = tries WHERE :row",
	"UPDATE attempts SET charge = :charge WHERE :row",
	"UPDATE attempts SET expires_at = :expiry WHERE :row",
	"UPDATE attempts SET status = 0 WHERE :row",
	"UPDATE attempts SET key = :key WHERE :row",
	"UPDATE attempts SET key = :key, state = 'pending', status = NULL WHERE :row",
	"UPDATE attempts SET state = :state, status = NULL WHERE account = :account AND status >= 400",
	"DELETE FROM attempts WHERE :row",
	"DELETE FROM attempts WHERE :row AND state <> 'completed'",
	"DELETE FROM attempts WHERE account = :account AND expires_at < now()",
}

// session is one account's use of the table.
type session struct {
	*rand.Rand
	account       uint64
	inTransaction bool
}

func (s *session) pick(choices ...string) string { return choices[s.IntN(len(choices))] }

func (s *session) fill(sql string) string {
	sql = strings.ReplaceAll(sql, ":row", "account = :account AND key = :key")
	for _, blank := range [][]string{
		{":account", strconv.FormatUint(s.account, 10)},
		{":key", "'a'", "'b'", "'c'"},
		{":state", "'pending'", "'failed'", "'completed'"},
		{":status", "201", "202", "402", "503"},
		{":charge", "NULL", "'ch_1'", "'ch_2'"},
		{":expiry", "'2001-01-01Z'", "'2100-01-01Z'", "'2101-01-01Z'"},
	} {
		for strings.Contains(sql, blank[0]) {
			sql = strings.Replace(sql, blank[0], s.pick(blank[1:]...), 1)
		}
	}
	return sql
}

// move is something that an application does, and returns all that it learns by it.
type move struct {
	name string
	play func(*testing.T, *pgx.Conn) string
}

func (s *session) next() move {
	switch n := s.IntN(20); {
	case n < 4 && s.inTransaction:
		sql := s.pick("SAVEPOINT s", "ROLLBACK TO s", "ROLLBACK TO s", "RELEASE s", "COMMIT", "ROLLBACK")
		s.inTransaction = sql != "COMMIT" && sql != "ROLLBACK"
		return statement(sql)
	case n < 2:
		s.inTransaction = true
		return statement("BEGIN ISOLATION LEVEL " + s.pick("READ COMMITTED", "REPEATABLE READ") + "; SAVEPOINT s")
	case n > 16:
		return retryThreeTimes(s.fill(":row"))
	}
	return statement(s.fill(s.pick(writes...)) + " RETURNING " + attemptColumns)
}

func statement(sql string) move {
	return move{sql, func(t *testing.T, conn *pgx.Conn) string { return outcomeOf(t, conn, sql) }}
}

// retryThreeTimes is a handler that charges only if it is the one to reopen a stored 5xx.
func retryThreeTimes(row string) move {
	return move{"three retries of " + row, func(t *testing.T, conn *pgx.Conn) string {
		charges := 0
		for range 3 {
			if outcomeOf(t, conn, "UPDATE attempts SET state = 'pending', status = NULL WHERE "+row+" AND status >= 500") == "UPDATE 1 []" {
				charges++
				outcomeOf(t, conn, "UPDATE attempts SET state = 'completed', status = 201, charge = 'ch_3' WHERE "+row+" AND status IS NULL")
			}
		}
		return fmt.Sprint("charges: ", charges)
	}}
}

// outcomeOf gives the count and the rows of some SQL's last statement, or its error.
func outcomeOf(t *testing.T, conn *pgx.Conn, sql string) string {
	results, err := conn.PgConn().Exec(t.Context(), sql).ReadAll()
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		return refusal.Error()
	}
	must(t, err)
	last := results[len(results)-1]
	rows := []string{}
	for _, row := range last.Rows {
		rows = append(rows, fmt.Sprintf("%q", row))
	}
	slices.Sort(rows)
	return fmt.Sprint(last.CommandTag, " ", rows)
}

// differences plays the sessions in turns, so that the agent works between their statements, on the
// first region's table and on a bare one. It returns the story of each session in which the two differed.
func differences(t *testing.T, m *mesh) (stories []string) {
	plain := pgtest.New(t)
	plain.Exec(pgtest.Owner, attemptsDDL+"; GRANT ALL ON attempts TO "+pgtest.App)
	bare, adopted := plain.Connect(pgtest.App), m.A.DB.Connect(pgtest.App)

	const turns, movesInATurn = 3, 15
	told, differed := make([]string, *sessions), make([]bool, *sessions)
	for turn := range uint64(turns + 1) {
		for account := range *sessions {
			s := &session{Rand: rand.New(rand.NewPCG(account, turn)), account: account}
			look := statement(s.fill("SELECT " + attemptColumns + " FROM attempts WHERE account = :account"))
			moves := []move{look}
			for i := 0; i < movesInATurn && turn < turns; i++ {
				moves = append(moves, s.next(), look)
			}
			for _, move := range append(moves, statement("COMMIT")) {
				want, got := move.play(t, bare), move.play(t, adopted)
				if move.name != look.name || want != got {
					told[account] += move.name + "\n"
				}
				if want != got && !differed[account] {
					differed[account] = true
					stories = append(stories, fmt.Sprintf("%sbare: %s\nadopted: %s", told[account], want, got))
				}
			}
		}
		m.CatchUp()
	}
	return stories
}

func attemptsMesh(t *testing.T, mapping keytable.Mapping) *mesh {
	mapping.Name, mapping.Key = "attempts", []string{"account", "key"}
	return meshtest.New(t, adopting(attemptsDDL, mapping))
}

func TestApplicationCannotTellAnAdoptedTableFromABareOne(t *testing.T) {
	t.Parallel()
	for name, mapping := range attemptMappings {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m := attemptsMesh(t, mapping)
			m.Start()
			if stories := differences(t, m); len(stories) > 0 {
				t.Fatalf("%d sessions differ. The first:\n%s", len(stories), stories[0])
			}
			m.Converge()
		})
	}
}

func TestComparisonFindsTheTripleChargeOfTheSecondRelease(t *testing.T) {
	t.Parallel()
	m := attemptsMesh(t, attemptMappings["by a null column"])
	release.Use(t, release.Second, m.A, m.B)
	m.Start()
	stories := differences(t, m)
	if !slices.ContainsFunc(stories, func(story string) bool { return strings.HasSuffix(story, "bare: charges: 1\nadopted: charges: 3") }) {
		t.Errorf("none of the %d sessions that differ charged three times", len(stories))
	}
}

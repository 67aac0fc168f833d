package tables

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/ops/doctor"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// client is the application in one place.
type client struct {
	t    *testing.T
	who  string
	conn *pgx.Conn
}

// do returns all that the application can see of some statements: rows, row counts and the code of an error.
func (c client) do(key string, statements ...string) (seen string) {
	for _, sql := range statements {
		sql = strings.NewReplacer(":key", keytable.Literal(key), ":who", keytable.Literal(c.who)).Replace(sql)
		results, err := c.conn.PgConn().Exec(c.t.Context(), sql).ReadAll()
		for _, result := range results {
			seen += fmt.Sprintf("%s %s; ", result.CommandTag, result.Rows)
		}
		if err != nil {
			seen += "error " + keytable.SQLState(err) + "; "
			if keytable.SQLState(err) != "23505" {
				c.t.Errorf("%s: %v", sql, err)
			}
			_, err = c.conn.Exec(c.t.Context(), "ROLLBACK")
			must(c.t, err)
		}
	}
	return seen
}

func connect(t *testing.T, db *pgtest.DB, who string) client {
	return client{t, who, db.Connect(pgtest.App)}
}

// past gives a table the rows that init learns from.
func (app application) past(c client) {
	for _, key := range []string{"old 1", "old 2", "old 3"} {
		c.do(key, app.claim, app.finish)
	}
	c.do("old failure", app.claim, app.fail)
}

// turn is some statements for one key, in the region of that name.
type turn struct {
	who, key   string
	statements []string
}

// calm is a history in which each region acts only on what it has heard.
func (app application) calm() []turn {
	by := func(who, key string, statements ...string) turn { return turn{who, key, statements} }
	turns := []turn{
		by("b", "old 1", app.claim, app.retake, app.read),
		by("a", "plain", app.claim),
		by("b", "plain", app.claim, app.read),
		by("a", "plain", app.finish),
		by("b", "plain", app.claim, app.retake, app.read),
		by("a", "plain", app.read),
		by("b", "plain", app.clean),
		by("a", "plain", app.read, app.claim, app.finish),
		by("b", "plain", app.read),
		by("a", "failed", app.claim, app.fail),
		by("b", "failed", app.claim, app.retake, app.finish),
		by("a", "failed", app.claim, app.retake, app.read),
		by("b", "old failure", app.claim, app.retake, app.finish),
		by("a", "old failure", app.read),
	}
	if app.claim == "" {
		turns = append(turns, by("b", "plain", app.finish))
	}
	if app.retake != "" {
		turns = append(turns, by("a", "abandoned", app.claim), by("b", "abandoned", app.retake, app.finish), by("a", "abandoned", app.claim, app.read))
	}
	return turns
}

var tableName = regexp.MustCompile(`CREATE TABLE (\S+)`)

func TestApplicationsKeepTheirOwnTablesAndSQL(t *testing.T) {
	t.Parallel()
	for _, app := range applications {
		t.Run(app.name, func(t *testing.T) {
			t.Parallel()
			m := meshtest.New(t, adopting(app.ddl, keytable.Mapping{}))
			a, b := connect(t, m.A.DB, "a"), connect(t, m.B.DB, "b")
			app.past(a)
			useInit(t, m, tableName.FindStringSubmatch(app.ddl)[1])
			m.Start()
			m.CatchUp()
			expect(t, "doctor's problems", doctor.Examine(t.Context(), m.A.Config, "test").Problems, 0)
			expect(t, "doctor on the table", findings(t, m.A, "table", "states", "results", "lifetime", "unique_keys"), "")
			expect(t, "doctor names a trigger", findings(t, m.A, "triggers") != "", app.shared != "")
			expect(t, "doctor asks for an effect", findings(t, m.A, "effect") != "", m.A.Config.Table.Effect == "")
			app.behavesAsOnOneDatabase(t, m, map[string]client{"a": a, "b": b})
			app.races(t, m, a, b)
			m.A.Command("verify")
		})
	}
}

func (app application) converge(t *testing.T, m *mesh) {
	t.Helper()
	if app.shared == "" {
		m.Converge()
		return
	}
	m.CatchUp()
	wait.For(t, "the tables to agree", func() bool { return text(m.A, app.shared) == text(m.B, app.shared) })
}

func (app application) behavesAsOnOneDatabase(t *testing.T, m *mesh, clients map[string]client) {
	plain := pgtest.New(t)
	plain.Exec(pgtest.Owner, app.ddl+"; GRANT ALL ON ALL TABLES IN SCHEMA public TO app; GRANT ALL ON ALL SEQUENCES IN SCHEMA public TO app")
	oracle := connect(t, plain, "a")
	app.past(oracle)
	for i, turn := range app.calm() {
		oracle.who = turn.who
		expect(t, fmt.Sprintf("turn %d, of %s on %q", i, turn.who, turn.key), clients[turn.who].do(turn.key, turn.statements...), oracle.do(turn.key, turn.statements...))
		app.converge(t, m) // A region keeps its own unfinished row for a lease.
	}
	m.CatchUp()
	wait.Equal(t, "nothing to be owed without a race", "", func() string { return owed(m, "") })
	for _, r := range m.Regions {
		expect(t, "conflicts in "+r.Name, text(r, "SELECT kind || key::text FROM idemesh.conflicts"), "")
	}
}

func (app application) races(t *testing.T, m *mesh, a, b client) {
	m.CutFeeds()
	a.do("twice", app.claim, app.finish)
	b.do("twice", app.claim, app.finish)
	results := map[string]string{"twice": "b"}
	if app.fail != "" {
		a.do("failed first", app.claim)
		b.do("failed first", app.claim, app.finish)
		a.do("failed first", app.fail)
		results["failed first"] = "b"
	}
	if app.claim != "" && app.finish != "" {
		a.do("failed last", app.claim, app.finish)
		b.do("failed last", app.claim, app.fail)
		a.do("hung last", app.claim, app.finish)
		b.do("hung last", app.claim)
		a.do("hung first", app.claim)
		b.do("hung first", app.claim, app.finish)
		results["failed last"], results["hung last"], results["hung first"] = "a", "a", "b"
	}
	m.Heal()
	m.CatchUp()
	app.converge(t, m)
	for key, who := range results {
		for _, c := range []client{a, b} {
			expect(t, key+" in "+c.who, c.do(key, app.read), fmt.Sprintf("SELECT 1 [[%s]]; ", who))
		}
		if items := owed(m, key); key != "twice" && strings.Contains(items, "queued") {
			t.Errorf("%s had one result, and owes: %s", key, items)
		}
	}
	want := "a: duplicate queued plain"
	switch stored := pgtest.Value[keytable.Mapping](m.A.DB, "SELECT mapping FROM idemesh.tables"); {
	case stored.Effect == "" && stored.State.Mapped():
		want = "a: duplicate held effect_missing"
	case stored.Effect == "":
		want = "a: duplicate held unmapped_state"
	}
	expect(t, "owed for two results", owed(m, "twice"), want)
}

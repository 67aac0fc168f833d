package tables

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// twoServices is a mesh whose databases have two tables. Its steps go on from each other.
type twoServices struct {
	*mesh
	payments, payouts keytable.Mapping
}

func TestTablesComeAndGoOnARunningMesh(t *testing.T) {
	t.Parallel()
	s := twoServices{
		payments: keytable.Mapping{Name: "payments", Key: []string{"token"}, State: keytable.States{CompletedIfSet: "done"}, Effect: "charge", TTL: keytable.Forever},
		payouts:  keytable.Mapping{Name: "payouts", Key: []string{"token"}, State: keytable.States{CompletedIfSet: "done"}, Effect: "transfer", TTL: keytable.Forever, Redact: []string{"iban"}},
	}
	s.mesh = meshtest.Start(t, adopting(`CREATE TABLE payments (token text PRIMARY KEY, done timestamptz, charge text, iban text DEFAULT 'shown');
		CREATE TABLE payouts (token text NOT NULL UNIQUE, done timestamptz, transfer text, iban text DEFAULT 'secret');
		INSERT INTO payouts VALUES ('copied', '2020-01-01', 'old')`, s.payments))
	s.race("first", "payments")
	s.awaitItems(t, "default first queued")
	first := s.items(t)[0].ID

	for _, step := range []func(*testing.T){s.addInOneRegion, s.addInTheOther, s.raceInBoth, s.removeWithAnOpenItem} {
		if step(t); t.Failed() {
			return
		}
		expect(t, "the id of the item from before the move to tables", s.items(t, "--key", "first")[0].ID, first)
	}
	for _, r := range s.Regions {
		expect(t, "whether the first table had no gap in "+r.Name, count(r, "idemesh.tables WHERE label = 'default' AND gap_from = gap_until"), 1)
	}
}

// run claims a key in some tables at once, so that its executions differ in nothing but their table.
func (s twoServices) run(r *region, key string, tables ...string) {
	var claims, results string
	for _, table := range tables {
		claims += fmt.Sprintf("INSERT INTO %s (token) VALUES ('%s');", table, key)
		results += fmt.Sprintf("UPDATE %s SET done = now(), %s = '%[1]s-%[3]s' WHERE token = '%[4]s';", table, map[string]string{"payments": "charge", "payouts": "transfer"}[table], r.Name, key)
	}
	r.DB.Exec(pgtest.App, claims)
	r.DB.Exec(pgtest.App, results)
}

func (s twoServices) race(key string, tables ...string) {
	s.CutFeeds()
	s.run(s.A, key, tables...)
	s.run(s.B, key, tables...)
	s.Heal()
}

func (s twoServices) items(t *testing.T, filter ...string) []compensation.Item {
	var page compensation.Page[compensation.Item]
	must(t, json.Unmarshal([]byte(s.A.Command(append([]string{"compensations", "list", "--json"}, filter...)...)), &page))
	return page.Items
}

func (s twoServices) awaitItems(t *testing.T, want string) {
	t.Helper()
	wait.Equal(t, "the items", want, func() string {
		return text(s.A, "SELECT concat_ws(' ', idemesh.label_of(key_parts), key_parts[1], state) FROM idemesh.compensations WHERE reason <> 'withdrawn' ORDER BY 1")
	})
}

func (s twoServices) add(r *region) {
	r.Config.Table, r.Config.Tables = keytable.Mapping{}, map[string]keytable.Mapping{"default": s.payments, "payouts": s.payouts}
	r.Migrate()
}

func refusal(t *testing.T, r *region, want string, args ...string) {
	t.Helper()
	// On a busy machine, a command may first give up on waiting for the regions.
	wait.NoError(t, "the refusal "+want, func() error {
		if _, stderr, _ := r.TryCommand(args...); !strings.Contains(stderr, want) {
			return errors.New(stderr)
		}
		return nil
	})
}

func (s twoServices) addInOneRegion(t *testing.T) {
	s.A.Config.Table, s.A.Config.Tables = keytable.Mapping{}, map[string]keytable.Mapping{"payments": s.payments}
	refusal(t, s.A, "list it as tables.default", "migrate", "--database", s.A.DB.URL(pgtest.Owner))

	path := filepath.Join(t.TempDir(), "idemesh.yaml")
	must(t, os.WriteFile(path, []byte("table:\n  name: payments\n"), 0o600))
	s.A.Command("init", "--database", s.A.DB.URL(pgtest.Owner), "--table", "payouts", "--label", "payouts", "--output", path)
	file, err := os.ReadFile(path)
	must(t, err)
	contains(t, string(file), "tables:\n  payouts:\n")
	contains(t, string(file), "\n  default:\n    name: payments\n")

	s.add(s.A)
	wait.Equal(t, "a's scan", "done closed", func() string {
		return text(s.A, "SELECT scan || ' ' || gap FROM idemesh.tables WHERE label = 'payouts'")
	})
	s.run(s.A, "early", "payments", "payouts")
	s.A.DB.Exec(pgtest.App, "DELETE FROM payouts WHERE token = 'copied'")
	written := pgtest.Value[int64](s.A.DB, "SELECT "+keytable.NowSQL)
	wait.For(t, "the first table's horizon", func() bool { return pgtest.Value[int64](s.A.DB, "SELECT idemesh.table_horizon('default')") > written })
	expect(t, "the new table's horizon", pgtest.Value[bool](s.A.DB, "SELECT idemesh.table_horizon(label) = adopted FROM idemesh.tables WHERE label = 'payouts'"), true)
	expect(t, "b's payments", count(s.B, "payments WHERE token = 'early'"), 1)
	expect(t, "b's payouts", text(s.B, "SELECT token FROM payouts"), "copied")
	refusal(t, s.A, "different tables", "verify")
}

func (s twoServices) addInTheOther(t *testing.T) {
	s.run(s.B, "late", "payouts")
	// The scan waits for this transaction, so a's deletion arrives before the row that it is for has been found.
	open := s.B.DB.Connect(pgtest.App)
	_, err := open.Exec(t.Context(), "BEGIN; SELECT pg_current_xact_id()")
	must(t, err)
	s.add(s.B)
	wait.For(t, "a's payouts to reach b", func() bool { return count(s.B, "payouts WHERE token = 'early'") == 1 })
	wait.For(t, "the end of b's resync", func() bool { return count(s.B, "idemesh.peers WHERE resync IS NULL") == 1 })
	expect(t, "the new table's horizon during its scan", count(s.B, "idemesh.tables WHERE label = 'payouts' AND idemesh.table_horizon(label) = adopted"), 1)
	must(t, open.Close(t.Context()))
	for _, r := range s.Regions {
		wait.Equal(t, "the payouts of "+r.Name, "early; late", func() string { return text(r, "SELECT token FROM payouts ORDER BY 1") })
	}
	s.Converge()
}

func (s twoServices) raceInBoth(t *testing.T) {
	s.CutFeeds()
	s.run(s.A, "apart", "payments")
	s.run(s.B, "apart", "payouts")
	s.race("raced", "payments", "payouts")
	s.awaitItems(t, "default first queued; default raced queued; payouts raced queued")

	payment, payout := s.items(t, "--table", "default", "--key", "raced")[0], s.items(t, "--table", "payouts")[0]
	expect(t, "the payout's key", fmt.Sprint(payout.Table, payout.KeyParts), "payouts[raced]")
	contains(t, string(payment.Loser.Row), "shown")
	contains(t, string(payout.Loser.Row), "[redacted]")
	contains(t, s.A.Command("compensations", "report", "--format", "csv"), ",payouts-a,,,,payouts-b,,,,payouts\n")
	wait.Equal(t, "the metric", 1, func() float64 { return s.A.Metric(`idemesh_table_compensations{state="queued",table="payouts"}`) })

	contains(t, s.A.Command("keys", "find", "raced"), "payouts: raced\n")
	refusal(t, s.A, "name the key's with --table", "keys", "show", "raced")
	shown := s.A.Command("keys", "show", "--table", "payouts", "raced")
	expect(t, "the items of the payout's key", strings.Contains(shown, payout.ID) && !strings.Contains(shown, payment.ID), true)

	s.Converge()
	s.B.DB.Exec(pgtest.Owner, "DELETE FROM idemesh.ledger WHERE key = $1", []byte(keytable.KeyIn("payouts", "early")))
	differences, _, _ := s.A.TryCommand("verify")
	contains(t, differences, "differ on 1 keys")
	contains(t, differences, `"early" in "payouts"`)
	contains(t, s.A.Command("verify", "--repair"), "agree")
}

func (s twoServices) removeWithAnOpenItem(t *testing.T) {
	migrate := []string{"migrate", "--database", s.A.DB.URL(pgtest.Owner)}
	delete(s.A.Config.Tables, "payouts")
	refusal(t, s.A, "or add --remove payouts", migrate...)
	refusal(t, s.A, "1 open compensations", append(migrate, "--remove", "payouts")...)
	s.A.Command(append(migrate, "--remove", "payouts", "--force")...)
	s.awaitItems(t, "default first queued; default raced queued; payouts raced held")
	expect(t, "the removed table", text(s.A, "SELECT relreplident::text FROM pg_class WHERE relname = 'payouts' AND oid NOT IN (SELECT prrelid FROM pg_publication_rel)"), "d")

	s.run(s.B, "after", "payments", "payouts")
	wait.Equal(t, "a's payments", 1, func() int { return count(s.A, "payments WHERE token = 'after'") })
	expect(t, "a's payouts", text(s.A, "SELECT token FROM payouts ORDER BY 1"), "apart; early; late; raced")

	s.A.Command("compensations", "approve", s.items(t, "--table", "payouts")[0].ID)
	wait.Equal(t, "the item that a receiver claims", "payouts payouts-a", func() string {
		return text(s.A, "SELECT concat_ws(' ', loser ->> 'table', loser -> 'row' ->> 'transfer') FROM idemesh.claim_compensation()")
	})
	expect(t, "whether the item outlasts its retention while b has the table",
		pgtest.Value[bool](s.A.DB, "SELECT idemesh.contested($1)", keytable.KeyIn("payouts", "raced").Stored()), true)
}

// An API and the billing service behind it both record a charge. Each table's loser can be the other's winner.
func TestAChargeThatTwoTablesNameIsNotUndoneUnasked(t *testing.T) {
	t.Parallel()
	mapping := func(name string) keytable.Mapping {
		return keytable.Mapping{Name: name, Key: []string{"token"}, State: keytable.States{CompletedIfSet: "done"}, Effect: "charge", TTL: keytable.Forever}
	}
	m := meshtest.New(t, adopting("CREATE TABLE api (token text PRIMARY KEY, done timestamptz, charge text); CREATE TABLE billing (LIKE api INCLUDING ALL)", mapping("api")))
	for _, r := range m.Regions {
		r.Config.Table, r.Config.Tables = keytable.Mapping{}, map[string]keytable.Mapping{"api": mapping("api"), "billing": mapping("billing")}
	}
	m.Start()
	run := func(r *region, table, key string) {
		r.DB.Exec(pgtest.App, "INSERT INTO "+table+" VALUES ($1)", key)
		r.DB.Exec(pgtest.App, "UPDATE "+table+" SET done = now(), charge = $2 WHERE token = $1", key, "ch_"+r.Name+key[len(key)-1:])
	}
	m.CutFeeds()
	for _, r := range []*region{m.A, m.B} {
		run(r, "api", "order 1")
		run(r, "api", "order 2")
		run(r, "billing", "bill 2")
		run(r, "api", "order 3")
	}
	run(m.B, "billing", "bill 1")
	run(m.A, "billing", "bill 1")
	m.Heal()
	m.Converge()

	const items = "SELECT key_parts[1] || ' ' || state FROM idemesh.compensations WHERE reason <> 'withdrawn' ORDER BY 1"
	wait.Equal(t, "a's items", "bill 2 held; order 1 held; order 2 held; order 3 queued", func() string { return text(m.A, items) })
	wait.Equal(t, "b's items", "bill 1 held", func() string { return text(m.B, items) })
}

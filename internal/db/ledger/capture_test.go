package ledger

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

// tables are ways to keep the same rows. They differ in what the WAL says of an update or a delete.
var tables = map[string]string{
	"a primary key":       plainTable,
	"a surrogate id":      surrogateTable,
	"no primary key":      "CREATE TABLE keys (key text NOT NULL UNIQUE, " + columns + ")",
	"a full old row":      surrogateTable + "; ALTER TABLE keys REPLICA IDENTITY FULL",
	"a generated column":  plainTable + "; ALTER TABLE keys ADD size int GENERATED ALWAYS AS (length(body)) STORED",
	"row-level security":  plainTable + "; ALTER TABLE keys ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY; CREATE POLICY everybody ON keys USING (true)",
	"partitions by a key": partitionedTable,
}

const partitionedTable = plainTable + ` PARTITION BY RANGE (key);
	CREATE TABLE early PARTITION OF keys FOR VALUES FROM (MINVALUE) TO ('m');
	CREATE TABLE late (body text, charge text, key text NOT NULL, expires_at timestamptz NOT NULL, created_at timestamptz NOT NULL, state text NOT NULL);
	ALTER TABLE keys ATTACH PARTITION late FOR VALUES FROM ('m') TO (MAXVALUE)`

func TestWritesMeanTheSameInEveryKindOfTable(t *testing.T) {
	for name, ddl := range tables {
		t.Run(name, func(t *testing.T) {
			a := newRegion(t, "a", ddl)
			a.app("INSERT INTO keys (key, body, created_at) VALUES ('p', "+large+", '2020-01-01')", complete("p", "ch_1"), claim("b"), remove("b"))
			a.means("b#1 pending", "b#1 pending deleted", "p#2 pending", "p#2 completed ch_1")
			want := pgtest.Value[string](a.db, "SELECT "+large)
			if body := value(a.entry("p").Table.Shown.Row, "body"); body != want {
				t.Errorf("after an update that left a large value unchanged, the version has %d bytes of its %d", len(body), len(want))
			}

			a.app("UPDATE keys SET key = 'q' WHERE key = 'p'")
			a.means("p#2 completed ch_1 deleted", "q#3 completed ch_1 taken-over unordered")
			if body := value(a.entry("q").Table.Shown.Row, "body"); body != want {
				t.Errorf("under its new key the row has %d bytes of its %d", len(body), len(want))
			}
			a.app(remove("q"))
			a.means("q#3 completed ch_1 deleted taken-over unordered")

			// What a savepoint undoes never happened, and what it keeps has another transaction id than the WAL gives.
			a.app("BEGIN; " + claim("s") + "SAVEPOINT one; " + complete("s", "ch_undone") + "ROLLBACK TO one; SAVEPOINT two; " + complete("s", "ch_2") + "RELEASE two; COMMIT")
			a.means("s#4 pending", "s#4 completed ch_2")

			b := newRegion(t, "b", ddl)
			b.hear(a)
			b.shows("s completed ch_2")
			b.means()
			b.app("UPDATE keys SET body = 'edited'")
			a.hear(b)
			if body := pgtest.Value[string](a.db, "SELECT body FROM keys"); body != "edited" {
				t.Errorf("a merge did not replace the row that was written under a savepoint: its body is %q", body)
			}
			b.app(remove("s"))
			a.hear(b)
			a.shows()
			a.means()
			a.owes()
			b.owes()
		})
	}
}

func TestAResultWithoutAClaimStartsWithItsTransaction(t *testing.T) {
	a, b := newRegion(t, "a", plainTable), newRegion(t, "b", plainTable)
	insert := func(key, charge, began string) string {
		return fmt.Sprintf("INSERT INTO keys (key, state, charge, created_at) VALUES ('%s', 'completed', '%s', %s);", key, charge, began)
	}
	// The client gives up on a, gets b's answer, and a commits last.
	b.app(insert("slow", "ch_b", "now() - interval '1.5 s'"), claim("unknown"), complete("unknown", "ch_b"))
	a.app(insert("slow", "ch_a", "now() - interval '9.5 s'"), insert("unknown", "ch_a", "now() + interval '1 min'"))
	a.hear(b)
	b.hear(a)
	a.owes("slow ch_a: plain")
	b.owes("unknown ch_b: order_unknown")
}

func TestALargeKeyIsKnownThoughTheWALLeavesItOut(t *testing.T) {
	for _, ddl := range []string{plainTable, surrogateTable} {
		a := newRegion(t, "a", ddl+"; ALTER TABLE keys ALTER key SET STORAGE EXTERNAL")
		a.app("INSERT INTO keys (key) VALUES (repeat('k', 2500))", "UPDATE keys SET state = 'completed', charge = 'ch_1'", "DELETE FROM keys")
		a.means("kkkkkkkkkk#1 pending", "kkkkkkkkkk#1 completed ch_1", "kkkkkkkkkk#1 completed ch_1 deleted")
	}
}

func TestAPreparedTransactionCountsWhenItCommits(t *testing.T) {
	server := pgtest.NewServer(t, pgserver.Options{Settings: map[string]string{"max_prepared_transactions": "2"}})
	a := install(t, pgtest.NewOn(t, server), "a", plainTable)
	a.open()
	a.catchUp()
	a.app("BEGIN; "+claim("kept")+"PREPARE TRANSACTION 'kept'", "BEGIN; "+claim("undone")+"PREPARE TRANSACTION 'undone'", claim("other"))
	a.means("other#1 pending")

	// The slot moves past the prepared writes, and both the agent and Postgres restart.
	a.close()
	a.must(server.Restart(t.Context()))
	a.open()
	a.app("COMMIT PREPARED 'kept'", "ROLLBACK PREPARED 'undone'", complete("kept", "ch_1"))
	a.means("kept#2 pending", "kept#2 completed ch_1")
}

func TestADeleteAndAnInsertInOneTransactionIsAnOverwrite(t *testing.T) {
	a := newRegion(t, "a", surrogateTable)
	const fill = "INSERT INTO keys (key, state, charge, body, created_at, expires_at) SELECT n, 'completed', %s, repeat('x', 2000), '2020-01-01', '2100-01-01' FROM generate_series(1, %d) n;"
	a.app(fmt.Sprintf(fill, "'ch_' || n", 3000))
	a.catchUp()
	a.news()

	// The transaction takes several commits of the ledger, and the agent dies after the first.
	a.app("BEGIN; DELETE FROM keys; " + fmt.Sprintf(fill, "CASE n WHEN 7 THEN 'ch_new' ELSE 'ch_' || n END", 2999) + "COMMIT")
	a.workUntil("a part of the transaction", func() bool { return a.writer.at.part > 0 })
	a.open()
	a.catchUp()
	if news := a.news(); len(news) != 2 || !strings.Contains(news[0], "ch_3000 deleted") || !strings.Contains(news[1], "ch_new") {
		t.Errorf("want only one deletion and one edit, and got %d versions, first %q", len(news), news[:min(len(news), 5)])
	}
	a.owes("7 ch_7: effect_changed")
}

func TestAKeyCostsNoMoreForItsHistory(t *testing.T) {
	a, b := newRegion(t, "a", plainTable), newRegion(t, "b", plainTable)
	a.setLease(time.Microsecond)
	b.setLease(time.Microsecond)
	tries := fmt.Sprintf("DO $$ BEGIN FOR i IN 1..100 LOOP %s COMMIT; %s COMMIT; %[2]s COMMIT; %[1]s COMMIT; %[3]s COMMIT; %[2]s COMMIT; END LOOP; END $$", claim("hot"), remove("hot"), complete("hot", "ch"))
	var sizes []int
	b.app(claim("stuck"))
	for round := range 4 {
		a.app(tries)
		b.hear(a)
		for i := range 40 {
			from, to := []*region{b, a}[i%2], []*region{a, b}[i%2]
			to.hear(from)
			to.workUntil("the row", func() bool { return to.entry("stuck").Current().Shown.Origin == from.options.Region })
			to.app(fmt.Sprintf("UPDATE keys SET body = '%d %d' WHERE key = 'stuck'", round, i))
		}
		size := 0
		for _, r := range []*region{a, b} {
			r.catchUp()
			size = max(size, len(r.entry("hot").Versions), len(r.entry("stuck").Versions))
		}
		sizes = append(sizes, size)
	}
	if slices.Max(sizes) > sizes[0]+window {
		t.Errorf("a step on these keys read this many versions, round by round: %v", sizes)
	}
}

func TestARetryDoesNotStartWhenItsRowWasCreated(t *testing.T) {
	a, b := newRegion(t, "a", plainTable), newRegion(t, "b", plainTable)
	a.app(claim("k"), "UPDATE keys SET state = 'failed'")
	b.app(claim("k"), complete("k", "ch_b"))
	// The client has given up on b, and gets this answer.
	a.app("BEGIN; UPDATE keys SET state = 'pending'; " + complete("k", "ch_a") + "COMMIT")
	a.hear(b)
	b.hear(a)
	a.owes()
	b.owes("k ch_b: order_unknown")
}

func TestAnIDThatIsGivenOutAgainNamesItsNewRow(t *testing.T) {
	a := newRegion(t, "a", surrogateTable)
	a.app(claim("k"), complete("k", "ch_k"), claim("l"), complete("l", "ch_l"))
	a.catchUp()
	a.news()
	a.db.Exec(pgtest.Owner, "TRUNCATE keys RESTART IDENTITY")
	a.app(claim("paid"), complete("paid", "ch_new"), claim("released"), remove("released"))
	a.means("paid#3 pending", "paid#3 completed ch_new", "released#4 pending", "released#4 pending deleted")
	a.shows("k completed ch_k", "l completed ch_l", "paid completed ch_new")
}

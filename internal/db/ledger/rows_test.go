package ledger

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

// Large batches share statements, and capture passes a merge without its entries. Neither may change what stands.
func TestMergesOfAnySizeShowWhatTheRulesGive(t *testing.T) {
	const keys = 400
	random := rand.New(rand.NewPCG(1, 2))
	a, b, c := newRegion(t, "a", plainTable), newRegion(t, "b", plainTable), newRegion(t, "c", surrogateTable)
	for _, step := range []struct {
		percent int
		sql     string
	}{
		{70, "INSERT INTO keys (key) SELECT unnest($1::text[])"},
		{70, "UPDATE keys SET state = 'completed', charge = gen_random_uuid() WHERE key = ANY ($1)"},
		{20, "UPDATE keys SET body = gen_random_uuid() WHERE key = ANY ($1)"},
		{20, "DELETE FROM keys WHERE key = ANY ($1)"},
		{20, "INSERT INTO keys (key, state, charge) SELECT unnest($1::text[]), 'completed', gen_random_uuid() ON CONFLICT DO NOTHING"},
	} {
		for _, r := range []*region{a, b} {
			var some []string
			for n := range keys {
				if random.IntN(100) < step.percent {
					some = append(some, fmt.Sprintf("k%03d", n))
				}
			}
			r.db.Exec(pgtest.App, step.sql, some)
			r.captureAll()
		}
	}

	all := map[keytable.Key][]crdt.Version{}
	for feeds := [][]Incoming{a.outbox, b.outbox}; len(feeds[0])+len(feeds[1]) > 0; {
		feed := &feeds[random.IntN(2)]
		batch := (*feed)[:min(len(*feed), []int{1, 20, 3 * rowsPerInsert}[random.IntN(3)])]
		for _, in := range batch {
			all[in.Key] = append(all[in.Key], in.Versions...)
		}
		c.must(c.writer.Merge(t.Context(), batch))
		if *feed = (*feed)[len(batch):]; random.IntN(4) == 0 {
			c.captureAll()
		}
	}
	var want []string
	for key, versions := range all {
		if shown := c.writer.tables[0].rules.Merge(crdt.Input{Incoming: versions, Now: c.writer.at.Clock}).Shown; shown != nil {
			want = append(want, fmt.Sprint(string(key), "|", value(shown.Row, "state"), "|", value(shown.Row, "charge"), "|", value(shown.Row, "body")))
		}
	}
	slices.Sort(want)
	c.means()
	if got := pgtest.Column[string](c.db, "SELECT concat(key, '|', state, '|', charge, '|', body) FROM keys ORDER BY key"); !slices.Equal(got, want) || len(got) < keys/2 {
		t.Errorf("got  %q\nwant %q", got, want)
	}
}

func TestAMergeGoesOnAfterAColumnIsLengthened(t *testing.T) {
	a, b := newRegion(t, "a", plainTable), newRegion(t, "b", plainTable+"; ALTER TABLE keys ALTER charge TYPE varchar(4)")
	a.app(claim("short"), complete("short", "ch_1"))
	b.hear(a)
	b.db.Exec(pgtest.Owner, "ALTER TABLE keys ALTER charge TYPE varchar(9)")
	a.app(claim("long"), complete("long", "ch_longer"))
	b.hear(a)
	if got := pgtest.Value[int](b.db, "SELECT count(*) FROM keys WHERE state = 'completed'"); got != 2 {
		t.Errorf("b has %d results", got)
	}
}

func TestAMergeOfManyRowsTakesTheApplicationsOwnTypesAndRules(t *testing.T) {
	const ddl = `CREATE TYPE phase AS ENUM ('pending', 'completed'); CREATE DOMAIN short AS varchar(20) CHECK (VALUE <> '');
		CREATE TABLE keys (id bigint GENERATED ALWAYS AS IDENTITY, key short PRIMARY KEY, state phase NOT NULL DEFAULT 'pending',
			charge short, body jsonb, tags short[], loud text GENERATED ALWAYS AS (upper(key)) STORED,
			expires_at timestamptz NOT NULL DEFAULT now() + '1 day') PARTITION BY HASH (key);
		CREATE TABLE keys_0 PARTITION OF keys FOR VALUES WITH (MODULUS 2, REMAINDER 0);
		CREATE TABLE keys_1 PARTITION OF keys FOR VALUES WITH (MODULUS 2, REMAINDER 1);`
	a := newRegion(t, "a", ddl)
	b := newRegion(t, "b", ddl+`CREATE FUNCTION screen() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			IF NEW.key = 'k7' THEN RAISE feature_not_supported; END IF; RETURN NULL; END $$;
		CREATE CONSTRAINT TRIGGER screen AFTER INSERT ON keys INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION screen()`)
	const keys, rows = 3 * rowsPerInsert, "SELECT concat_ws(' ', key, state, charge, body, tags, loud) FROM keys WHERE key <> 'k7' ORDER BY key"
	for _, sql := range []string{
		fmt.Sprintf("INSERT INTO keys (key, tags) SELECT 'k' || n, '{x,y}' FROM generate_series(1, %d) n", keys),
		"UPDATE keys SET state = 'completed', charge = 'ch_' || key, body = to_jsonb(key)",
	} {
		a.app(sql)
		b.hear(a)
		if got, want := pgtest.Column[string](b.db, rows), pgtest.Column[string](a.db, rows); !slices.Equal(got, want) {
			t.Fatalf("got  %q\nwant %q", got, want)
		}
	}
	if got := pgtest.Column[string](b.db, "SELECT convert_from(key, 'UTF8') FROM idemesh.ledger WHERE refusal <> ''"); !slices.Equal(got, []string{"k7"}) {
		t.Errorf("b has set aside %q", got)
	}
	b.captureAll()
	if news := b.news(); len(news) > 0 {
		t.Errorf("b takes %q for its own writes", news)
	}
}

func TestAMergeGoesOnAfterAColumnsTypeIsMadeAgain(t *testing.T) {
	const ddl = plainTable + "; CREATE DOMAIN reference AS text; ALTER TABLE keys ALTER charge TYPE reference"
	a, b := newRegion(t, "a", plainTable), newRegion(t, "b", ddl)
	for i, migration := range []string{
		"SELECT",
		"ALTER TABLE keys ALTER charge TYPE text; DROP DOMAIN reference",
		`ALTER TABLE keys ALTER charge TYPE text COLLATE "C"`,
		"ALTER TABLE keys DROP body; ALTER TABLE keys ADD body text",
	} {
		b.db.Exec(pgtest.Owner, migration)
		key := fmt.Sprint("k", i)
		for _, sql := range []string{claim(key), complete(key, "ch_"+key)} {
			a.app(sql)
			b.hear(a)
		}
		if got := pgtest.Value[int](b.db, "SELECT count(*) FROM keys WHERE state = 'completed'"); got != i+1 {
			t.Fatalf("after %s, b has %d results", migration, got)
		}
	}
}

package scenarios

import (
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestLargeValueSurvivesAnUpdateOfAnotherColumn(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, payments(2, longLease))
	noise := func(k key) []byte {
		body := make([]byte, 100_000)
		_, _ = rand.Read(body)
		k.update("response_body = $2", body)
		return body
	}
	lacking, rival, late := keyIn(m, "lacking"), keyIn(m, "rival"), keyIn(m, "completed late")
	lacking.b.run()
	want := map[string][]byte{"lacking": noise(lacking.b)}
	m.CatchUp()

	m.CutFeeds()
	m.A.DB.Exec(pgtest.Superuser, "TRUNCATE idempotency_keys")
	lacking.b.update("completed_at = now()")
	for _, k := range []key{rival.a, rival.b} {
		k.run()
		want["rival"] = noise(k)
		k.update("completed_at = now()")
	}
	late.a.run()
	noise(late.a)
	late.b.claim()
	want["completed late"] = noise(late.b)
	late.b.complete()
	m.Heal()
	m.Converge() // A truncated row is put back only once it has been looked for.
	for name, body := range want {
		for _, r := range m.Regions {
			expect(t, name+" in "+r.Name, count(r, "idempotency_keys WHERE key = $1 AND response_body = $2", name, body), 1)
		}
	}
	expect(t, "items that carry the loser's bytes", count(m.A, "idemesh.compensations WHERE length(loser->'row'->>'response_body') > 200000"), 2)
}

const oddTable = `CREATE TABLE odd (
	token text COLLATE %q, part bytea, day date, PRIMARY KEY (token, part, day),
	raw bytea, note text, big bigint, exact numeric, ratio float8, moment timestamptz, wall timestamp, span interval,
	loose json, strict jsonb, list text[], padded char(4), bits bit(3), flag boolean, expires_at timestamptz)`

// oddRows uses the binary form, which depends on no setting.
const oddRows = `SELECT md5(record_send(ROW(token, part, day, raw, note, big, exact, ratio, moment, wall, span, loose, strict, list, padded, bits, flag, expires_at)))
	FROM odd ORDER BY 1`

func insertOddRows(r *region, prefix string) {
	everyByte := make([]byte, 256)
	for i := range everyByte {
		everyByte[i] = byte(i)
	}
	r.DB.Exec(pgtest.App, `INSERT INTO odd VALUES
		($1 || 'Größe 鍵 🔑', decode($2, 'hex'), '2031-02-03', decode($2, 'hex'), E'q" b\\ (,) {}\n\t''', 9007199254740993, 1e40 + 0.000000000000000000001,
		 0.1::float8 + 0.2, '2031-02-03 04:05:06.789012+00', '2031-02-03 04:05:06.789012', '-1 year 2 days -03:00:00.5',
		 '{"b": 1,  "a": "\u0000", "b": 2}', '{"n": 9007199254740993}', ARRAY['', NULL, 'NULL', '"\'], 'a', B'101', true, 'infinity'),
		($1, '', '2031-03-02', '', '', -9223372036854775808, 'NaN', '-Infinity', '-infinity', 'infinity', '0', '1e999999', 'null', '{}', '', B'000', false, NULL),
		($1 || ' "NULL", \ {}', '\x00', '0044-03-15 BC', NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, 'infinity'),
		($1 || 'z', '', 'infinity', NULL, 'NULL', 0, 0, '-0', '0044-03-15 12:00+00 BC', NULL, NULL, '"\ud800"', '""', NULL, NULL, NULL, NULL, 'infinity')`,
		prefix, hex.EncodeToString(everyByte))
}

func TestValuesAreEqualWhateverEachRegionsSettings(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, adopting("", keytable.Mapping{Name: "odd", Key: []string{"token", "part", "day"}}))
	for r, settings := range map[*region][]string{
		m.A: {"DateStyle = 'SQL, DMY'", "TimeZone = 'Asia/Kathmandu'", "bytea_output = escape", "IntervalStyle = sql_standard", "extra_float_digits = -5"},
		m.B: {"DateStyle = 'Postgres, MDY'", "TimeZone = 'America/St_Johns'", "IntervalStyle = iso_8601", "array_nulls = off"},
	} {
		for _, setting := range settings {
			r.DB.Exec(pgtest.Superuser, "ALTER DATABASE "+r.DB.Name+" SET "+setting)
		}
	}
	m.A.DB.Exec(pgtest.Owner, fmt.Sprintf(oddTable, "C"))
	// Some builds of Postgres lack ICU.
	collation := pgtest.Value[string](m.B.DB, `SELECT name FROM unnest(ARRAY['sv-x-icu', 'en_US', 'POSIX']) WITH ORDINALITY c (name, place)
		WHERE to_regcollation(quote_ident(name)) IS NOT NULL ORDER BY place LIMIT 1`)
	m.B.DB.Exec(pgtest.Owner, fmt.Sprintf(oddTable, collation))
	for _, r := range m.Regions {
		insertOddRows(r, "copied from "+r.Name)
	}
	m.Start()
	for _, r := range m.Regions {
		insertOddRows(r, "streamed from "+r.Name)
		insertOddRows(r, "deleted from "+r.Name)
	}
	m.CatchUp()
	m.CutFeeds()
	for _, r := range m.Regions {
		insertOddRows(r, "raced")
	}
	m.A.DB.Exec(pgtest.App, "DELETE FROM odd WHERE token LIKE 'deleted from b%'")
	m.B.DB.Exec(pgtest.App, "DELETE FROM odd WHERE token LIKE 'deleted from a%'")
	m.Heal()
	m.CatchUp()

	expect(t, "the rows of b", text(m.B, oddRows), text(m.A, oddRows))
	for _, r := range m.Regions {
		expect(t, "rows in "+r.Name, count(r, "odd"), 5*4)
		expect(t, "keys set aside in "+r.Name, text(r, "SELECT refusal FROM idemesh.ledger WHERE refusal IS NOT NULL"), "")
		expect(t, "keys that the ledger shows in "+r.Name, count(r, "idemesh.ledger WHERE expiry IS NOT NULL"), 5*4)
	}
	expect(t, "owed by a", count(m.A, "idemesh.compensations WHERE kind = 'duplicate'"), 4)
	expect(t, "items with an exact large integer", count(m.A, "idemesh.compensations WHERE loser->'row'->>'big' = '9007199254740993'"), 1)
}

func TestColumnsAreMatchedByName(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, adopting("", keytable.Mapping{Name: "loose", Key: []string{"token"}, TTL: time.Hour}))
	m.A.DB.Exec(pgtest.Owner, `CREATE TABLE loose (token text PRIMARY KEY, first text, gone int, second text, loud text GENERATED ALWAYS AS (upper(first)) STORED);
		ALTER TABLE loose DROP gone`)
	m.B.DB.Exec(pgtest.Owner, "CREATE TABLE loose (loud text GENERATED ALWAYS AS (upper(first)) STORED, second text, first text, token text PRIMARY KEY)")
	m.A.DB.Exec(pgtest.App, "INSERT INTO loose (token, first, second) VALUES ('copied', 'x', 'y')")
	m.Start()
	m.A.DB.Exec(pgtest.App, "INSERT INTO loose (token, first, second) VALUES ('streamed', 'x', 'y'), ('deleted', 'x', 'y')")
	m.A.DB.Exec(pgtest.App, "DELETE FROM loose WHERE token = 'deleted'")
	m.CatchUp()
	const rows = "SELECT concat_ws(' ', token, first, second, loud) FROM loose ORDER BY token"
	expect(t, "the rows of b", text(m.B, rows), "copied x y X; streamed x y X")

	// Region b carries the new column's values, even through its own edit, until it has the column.
	m.A.DB.Exec(pgtest.Owner, "ALTER TABLE loose ADD third text")
	m.A.DB.Exec(pgtest.App, "INSERT INTO loose (token, third) VALUES ('wider', 'z'); UPDATE loose SET third = 'z' WHERE token = 'streamed'")
	m.CatchUp()
	m.B.DB.Exec(pgtest.App, "UPDATE loose SET first = 'edited' WHERE token = 'wider'; INSERT INTO loose (token) VALUES ('narrower')")
	m.CatchUp()
	const wider = "SELECT concat_ws(' ', token, loud, third) FROM loose ORDER BY token"
	const want = "copied X; narrower; streamed X z; wider EDITED z"
	expect(t, "the rows of a", text(m.A, wider), want)
	m.B.DB.Exec(pgtest.Owner, "ALTER TABLE loose ADD third text")
	wait.Equal(t, "the rows of b", want, func() string { return text(m.B, wider) })
	expectNoVerdicts(t, m)
}

package scenarios

import (
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

// The tests in this file are of a table that gets its row with the result.
func receipts(regions int, timeType, zone string) meshtest.Options {
	options := adopting("CREATE TABLE receipts (key text PRIMARY KEY, charge text NOT NULL, created_at "+timeType+" NOT NULL DEFAULT now())",
		keytable.Mapping{Name: "receipts", Key: []string{"key"}, Effect: "charge", TTL: time.Hour, TimeZone: zone})
	options.Regions = regions
	return options
}

// owedFor is like "queued plain ch_a".
func owedFor(r *region, key string) string {
	return text(r, "SELECT concat_ws(' ', state, reason, loser->'row'->>'charge') FROM idemesh.compensations WHERE key->>'key' = $1 AND reason <> 'withdrawn'", key)
}

func TestResultInsertedAfterTheWorkIsRankedByItsTransactionsStart(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, receipts(2, "timestamptz", ""))
	m.CutFeeds()
	slow := m.A.DB.Connect(pgtest.App)
	_, err := slow.Exec(t.Context(), "BEGIN")
	must(t, err)
	m.B.DB.Exec(pgtest.App, "BEGIN; SELECT pg_sleep(0.1); INSERT INTO receipts VALUES ('worked', 'ch_b'); COMMIT")
	_, err = slow.Exec(t.Context(), "INSERT INTO receipts VALUES ('worked', 'ch_a'); COMMIT")
	must(t, err)
	// These say only when they ended.
	for _, r := range m.Regions {
		r.DB.Exec(pgtest.App, "INSERT INTO receipts VALUES ('noted', $1, date_trunc('second', now()))", "ch_"+r.Name)
	}
	m.Heal()
	m.Converge()
	expect(t, "the charge that stands", text(m.A, "SELECT charge FROM receipts WHERE key = 'worked'"), "ch_b")
	expect(t, "owed for the attempt that began first and committed last", owedFor(m.A, "worked"), "queued plain ch_a")
	expect(t, "owed where no start is known", owedFor(m.A, "noted"), "held order_unknown ch_a")
	expect(t, "owed by b", count(m.B, "idemesh.compensations"), 0)
}

func TestEqualStartsAreDecidedByRegionName(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, receipts(3, "timestamptz", ""))
	m.CutFeeds()
	start := time.Now().Truncate(time.Second).Add(-time.Second / 2)
	for name, regions := range map[string][]*region{"two": {m.B, m.A}, "three": {m.C, m.B, m.A}} {
		for _, r := range regions {
			r.DB.Exec(pgtest.App, "INSERT INTO receipts VALUES ($1, $2, $3)", name, "ch_"+r.Name, start)
		}
	}
	m.Heal()
	m.Converge()
	expect(t, "the charges that stand", text(m.A, "SELECT charge FROM receipts ORDER BY key"), "ch_c; ch_b")
	expect(t, "owed of two", owedFor(m.A, "two"), "queued plain ch_a")
	expect(t, "owed of three", owedFor(m.A, "three")+", "+owedFor(m.B, "three"), "held more_than_two ch_a, held more_than_two ch_b")
	expect(t, "the deciding rule", text(m.A, "SELECT DISTINCT rule FROM idemesh.conflicts"), "region_order")
}

func TestResultStoredByDeleteAndInsertReportsTheOneThatItReplaced(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, receipts(2, "timestamptz", ""))
	for _, r := range m.Regions {
		r.DB.Exec(pgtest.App, "BEGIN; DELETE FROM receipts WHERE key = 'k'; INSERT INTO receipts VALUES ('k', 'ch_"+r.Name+"'); COMMIT")
		m.Converge()
	}
	expect(t, "the charge that stands", text(m.A, "SELECT charge FROM receipts"), "ch_b")
	expect(t, "owed by a", owedFor(m.A, "k"), "held effect_changed ch_a")
}

func TestZonelessTimesAreReadInTheMappingsZoneEverywhere(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, receipts(2, "timestamp", ""))
	if _, refusal, err := m.A.TryCommand("migrate", "--database", m.A.DB.URL(pgtest.Owner)); err == nil || !strings.Contains(refusal, "set table.time_zone") {
		t.Errorf("a mapping without a zone: %v: %s", err, refusal)
	}
	for r, zone := range map[*region]string{m.A: "Pacific/Honolulu", m.B: "Asia/Tokyo"} {
		r.DB.Exec(pgtest.Superuser, "ALTER DATABASE "+r.DB.Name+" SET TimeZone = '"+zone+"'")
		r.Config.Table.TimeZone = "Europe/Paris"
	}
	const insert = "INSERT INTO receipts VALUES ($1, $2, (now() - interval '0.1 s') AT TIME ZONE 'Europe/Paris')"
	m.A.DB.Exec(pgtest.App, insert, "old", "ch_old")
	m.Start()
	m.CutFeeds()
	m.A.DB.Exec(pgtest.App, insert, "raced", "ch_a")
	m.B.DB.Exec(pgtest.App, insert, "raced", "ch_b")
	m.Heal()
	m.Converge()
	expect(t, "owed by a", owedFor(m.A, "raced"), "queued plain ch_a")
	expect(t, "keys in b that last about an hour", count(m.B, "idemesh.ledger WHERE expiry - $1 BETWEEN 3000e6 AND 3600e6", time.Now().UnixMicro()), 2)
}

// The same holds for a table that was adopted by a release that asked for no zone.
func TestTimeThatLosesItsZoneEndsNoKeyEarlyAndOrdersNoRace(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, receipts(2, "timestamptz", ""))
	for _, r := range m.Regions {
		r.DB.Exec(pgtest.Owner, "ALTER TABLE receipts ALTER created_at TYPE timestamp")
	}
	m.CatchUp()
	m.CutFeeds()
	for _, r := range m.Regions {
		r.DB.Exec(pgtest.App, "INSERT INTO receipts VALUES ('k', $1, (now() - interval '0.1 s') AT TIME ZONE 'Pacific/Pago_Pago')", "ch_"+r.Name)
	}
	m.Heal()
	m.CatchUp()
	expect(t, "the charge that stands", text(m.A, "SELECT charge FROM receipts"), "ch_b")
	expect(t, "owed by a", owedFor(m.A, "k"), "held order_unknown ch_a")
}

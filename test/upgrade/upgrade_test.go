package upgrade

import (
	"flag"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/test/release"
)

const dumpFile = "testdata/" + release.First + ".sql"

var update = flag.Bool("update", false, "write "+dumpFile+" anew, with pg_dump")

// stored reads tables now, and returns a check that the columns they have now still hold the same.
func stored(t *testing.T, db *pgtest.DB, tables ...string) (expectUnchanged func()) {
	queries, before := map[string]string{}, map[string][]string{}
	for _, table := range tables {
		queries[table] = pgtest.Value[string](db, `
			SELECT format('SELECT ROW(%s)::text FROM %s t ORDER BY 1', string_agg('t.' || quote_ident(attname), ', ' ORDER BY attnum), $1::text)
			FROM pg_attribute WHERE attrelid = $1::text::regclass AND attnum > 0 AND NOT attisdropped`, table)
		if before[table] = pgtest.Column[string](db, queries[table]); len(before[table]) == 0 {
			t.Errorf("%s is empty, which proves nothing", table)
		}
	}
	return func() {
		t.Helper()
		for table, query := range queries {
			if after := pgtest.Column[string](db, query); !slices.Equal(after, before[table]) {
				t.Errorf("%s held\n%s\nand now holds\n%s", table, strings.Join(before[table], "\n"), strings.Join(after, "\n"))
			}
		}
	}
}

func expectOutput(t *testing.T, r *meshtest.Region, command string, texts ...string) {
	t.Helper()
	out := r.Command(strings.Fields(command)...)
	for _, text := range texts {
		if !strings.Contains(out, text) {
			t.Errorf("idemesh %s lacks %q:\n%s", command, text, out)
		}
	}
}

func expectHistoryOpens(t *testing.T, a *meshtest.Region) {
	t.Helper()
	if got := itemsOf(a); got != items {
		t.Errorf("the items are\n%s\nwant\n%s", got, items)
	}
	losers := []string{"ch_queued_a", "ch_done_a", "ch_dead_a", "ch_held_a", "ch_dismissed_a"}
	expectOutput(t, a, "conflicts export", losers...)
	expectOutput(t, a, "compensations export", losers...)
	for key, text := range map[string]string{"dismissed": "both were meant", "in-doubt": "ch_in-doubt_a", "done": "delivered"} {
		expectOutput(t, a, "compensations show --json "+pgtest.Value[string](a.DB, "SELECT id FROM idemesh.compensations WHERE key ->> 'key' = $1", key), text)
	}
	expectOutput(t, a, "failover list", "maintenance")
	expectOutput(t, a, "keys show --json 0 pay deleted", "ch_deleted_b")
	expectOutput(t, a, "keys show 0 pay done", pgtest.Value[string](a.DB, "SELECT id FROM idemesh.compensations WHERE key ->> 'key' = 'done'"))
	if header := pay(t, a, "voted"); header.Get("Idempotent-Replayed") != "true" {
		t.Errorf("the stored answer was not replayed: %v", header)
	}
}

func TestADumpOfTheFirstReleaseOpensWhole(t *testing.T) {
	if *update {
		old := releasedMesh(t)
		old.Stop()
		dump, err := exec.Command("pg_dump", "--inserts", old.A.DB.URL(pgtest.Superuser)).Output()
		must(t, err)
		// Without psql's own commands, any client can load it.
		must(t, os.WriteFile(dumpFile, regexp.MustCompile(`(?m)^(\\(un)?restrict .*|--( Name: .*| Data for .*)?|)\n`).ReplaceAll(dump, nil), 0o600))
	}
	dump, err := os.ReadFile(dumpFile)
	must(t, err)
	m := newMesh(t)
	must(t, m.A.DB.Database.Exec(t.Context(), pgtest.Superuser, string(dump)))
	expectUnchanged := stored(t, m.A.DB, "idempotency_keys", "idemesh.executions", "idemesh.conflicts", "idemesh.compensations",
		"idemesh.evidence", "idemesh.attempts", "idemesh.audit", "idemesh.override_events", "idemesh.quorum_grants")
	for _, r := range m.Regions {
		r.Migrate()
	}
	expectUnchanged()
	m.CutFeeds() // A peer would show that the database was restored, and its open items would be held.
	m.A.Start()
	expectHistoryOpens(t, m.A)
}

func TestPeersOnTheFirstReleaseGiveLostItemsBack(t *testing.T) {
	m := releasedMesh(t)
	release.Upgrade(t, m.A)
	m.CatchUp()
	if shown := m.A.Command("keys", "show", "0", "pay", "done"); strings.Contains(shown, "cannot be read") {
		t.Errorf("keys show:\n%s", shown)
	}
	m.A.Stop()
	// As if a backup from before these conflicts had been restored.
	m.A.DB.Exec(pgtest.Owner, "DELETE FROM idemesh.compensations WHERE key ->> 'key' IN ('done', 'held'); UPDATE idemesh.peers SET heard = 1")
	m.A.Start()
	wait.Equal(t, "the items", `dead duplicate held restored
dismissed payload_mismatch dismissed different_request
done duplicate held restored
held payload_mismatch held different_request
in-doubt in_doubt held lease_expired
queued duplicate held restored`, func() string { return itemsOf(m.A) })
}

func TestRegionsUpgradeOneAtATimeAndNoVerdictChanges(t *testing.T) {
	m := releasedMesh(t)
	winners := func(r *meshtest.Region) string {
		return pgtest.Value[string](r.DB, "SELECT string_agg(response ->> 'id', ' ' ORDER BY key) FROM idempotency_keys WHERE NOT starts_with(key, 'after')")
	}
	resyncs := func() int { return pgtest.Value[int](m.A.DB, "SELECT sum(resyncs) FROM idemesh.peers") }
	before, resyncsBefore := winners(m.A), resyncs()
	for _, upgraded := range m.Regions {
		release.Upgrade(t, upgraded)
		for _, r := range m.Regions {
			key := "after-" + upgraded.Name + "-in-" + r.Name
			claim(r, key, "h")
			complete(r, key)
		}
		// The edit has every region judge each key again.
		m.B.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET expires_at = expires_at + interval '1 hour' WHERE idemesh_origin = 'b'")
		m.Converge()
		for _, r := range m.Regions {
			wait.Equal(t, "the winners in "+r.Name+" after "+upgraded.Name+"'s upgrade", before, func() string { return winners(r) })
		}
	}
	if more := resyncs() - resyncsBefore; more != 0 {
		t.Errorf("the upgrades cost region a %d resyncs", more)
	}
	expectHistoryOpens(t, m.A)
	if others := itemsOf(m.B) + itemsOf(m.C); others != "" {
		t.Errorf("b and c owe:\n%s", others)
	}
}

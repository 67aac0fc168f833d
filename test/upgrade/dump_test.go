package upgrade

import (
	"flag"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/test/release"
)

var update = flag.Bool("update", false, "have the releases write the dumps in testdata anew, with pg_dump")

func dumpFile(commit string) string { return "testdata/" + commit + ".sql" }

// writeDump dumps region a of releasedMesh, after its agent was killed under a request.
func writeDump(t *testing.T, commit string) {
	m := releasedMesh(t, commit)
	cut := requesttest.Request{Path: "/payments", Key: "crashed", Body: "{}"}.Begin(t.Context(), m.A)
	wait.For(t, "the claim", func() bool {
		return pgtest.Value[bool](m.A.DB, "SELECT EXISTS (SELECT FROM idempotency_keys WHERE key = 'crashed')")
	})
	m.A.Kill()
	<-cut
	m.Stop()
	dump, err := exec.Command(m.A.DB.Server.Program("pg_dump"), "--inserts", m.A.DB.URL(pgtest.Superuser)).Output()
	must(t, err)
	// Without psql's own commands, any client can load it.
	must(t, os.WriteFile(dumpFile(commit), regexp.MustCompile(`(?m)^(\\(un)?restrict .*|--( Name: .*| Data for .*)?|)\n`).ReplaceAll(dump, nil), 0o600))
}

func restoredMesh(t *testing.T, commit string) *meshtest.Mesh {
	dump, err := os.ReadFile(dumpFile(commit))
	must(t, err)
	m := newMesh(t, "")
	must(t, m.A.DB.Database.Exec(t.Context(), pgtest.Superuser, string(dump)))
	if commit == release.First {
		// It told a restore only by the cluster's identifier, which the tests' servers share.
		m.A.DB.Exec(pgtest.Owner, `UPDATE idemesh.peers SET lineage = lineage::jsonb || '{"local": "1/00000001"}'`)
	}
	return m
}

func TestADumpOfEachReleaseOpensWhole(t *testing.T) {
	for _, commit := range releases {
		t.Run(commit, func(t *testing.T) {
			if *update {
				writeDump(t, commit)
			}
			m := restoredMesh(t, commit)
			expectKept := stored(t, m.A.DB, "idemesh.conflicts", "idemesh.compensations", "idemesh.evidence", "idemesh.attempts",
				"idemesh.audit", "idemesh.override_events")
			expectGrants := stored(t, m.A.DB, "idemesh.quorum_grants")
			expectInLedger := stamped(t, m.A)
			m.A.Migrate()
			expectBare(t, m.A)
			expectGrants() // The agent will doubt a restored database's own bids.
			m.A.Start()
			expectInLedger()
			expectKept()
			expectHistoryOpens(t, m.A)
			requesttest.Request{Path: "/payments", Key: "crashed", Body: "{}"}.Await(t, m.A, "500 in-doubt")

			// As under those releases, it is on meeting a peer that the region finds that it was restored.
			m.B.DB.Exec(pgtest.Owner, adoptedTable)
			m.B.Migrate()
			m.B.Start()
			m.Converge(m.A, m.B)
			want := strings.NewReplacer("dead plain", "held restored", "queued plain", "held restored").Replace(items)
			if got := itemsOf(m.A); got != want {
				t.Errorf("the items are\n%s\nwant\n%s", got, want)
			}
		})
	}
}

func TestUnsentItemsAreHeldIfNoEffectProvesThem(t *testing.T) {
	m := restoredMesh(t, release.Second)
	m.A.DB.Exec(pgtest.Owner, `UPDATE idemesh.region SET mapping = mapping || '{"effect": ""}'`)
	m.A.Config.Table.Effect = ""
	want := strings.NewReplacer("dead plain", "held effect_missing", "queued plain", "held effect_missing").Replace(items)
	m.A.Migrate()
	requesttest.Equal(t, "the items after migrate", itemsOf(m.A), want)
	m.A.Start()
	awaitImport(t, m.A)
	requesttest.Equal(t, "the items under the new agent", itemsOf(m.A), want)
	requesttest.Equal(t, "the overturned items", pgtest.Value[int](m.A.DB, "SELECT count(*) FROM idemesh.compensations WHERE overturned"), 0)
}

package upgrade

import (
	"os"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/test/release"
)

func TestOldAndNewRegionsAlwaysPickTheSameWinner(t *testing.T) {
	m := meshtest.New(t, meshtest.Options{Regions: 2, Configure: func(c *config.Config) { c.Lease = time.Hour }})
	release.Use(t, release.First, m.Regions...)
	m.Start()
	// The client gives up on slow, which completes last all the same.
	race := func(key string, slow, retried, winner *meshtest.Region) {
		t.Helper()
		m.CutFeeds()
		if pgtest.Value[int](slow.DB, "SELECT count(*) FROM idempotency_keys WHERE key = $1", key) == 0 {
			claim(slow, key, "h")
			claim(retried, key, "h")
		}
		complete(retried, key)
		complete(slow, key)
		m.Heal()
		m.Converge()
		for _, r := range m.Regions {
			wait.Equal(t, "whether "+r.Name+" owes for "+key, r != winner, func() bool {
				return pgtest.Value[bool](r.DB, "SELECT EXISTS (SELECT FROM idemesh.compensations WHERE key ->> 'key' = $1)", key)
			})
			if shown := pgtest.Value[string](r.DB, "SELECT idemesh_origin FROM idempotency_keys WHERE key = $1", key); shown != winner.Name {
				t.Errorf("%s: %s shows the run of %s, want that of %s", key, r.Name, shown, winner.Name)
			}
		}
	}
	awaitReason := func(r *meshtest.Region, reason string) {
		t.Helper()
		wait.For(t, r.Name+" to say: "+reason, func() bool {
			log, _ := os.ReadFile(r.LogFile())
			return strings.Contains(string(log), reason)
		})
	}

	release.Upgrade(t, m.A)
	awaitReason(m.A, "region b still runs an earlier release")
	race("slow in the new", m.A, m.B, m.A)
	race("slow in the old", m.B, m.A, m.B)

	// An application that was built with the first release's Go package merges too.
	oldProgram := m.B.DB.Connect(pgtest.Agent)
	_, err := oldProgram.Exec(t.Context(), "SET application_name = idemesh")
	must(t, err)
	release.Upgrade(t, m.B)
	awaitReason(m.B, "of an earlier release is connected")
	race("beside an old program", m.A, m.B, m.A)
	if report, _, _ := m.A.TryCommand("doctor"); !strings.Contains(report, "still writes format 1") {
		t.Errorf("doctor does not say that the upgrade is unfinished:\n%s", report)
	}

	m.CutFeeds()
	claim(m.A, "started before", "h")
	claim(m.B, "started before", "h")
	must(t, oldProgram.Close(t.Context()))
	m.Heal()
	for _, r := range m.Regions {
		wait.Equal(t, "the format of "+r.Name, 2, func() int { return pgtest.Value[int](r.DB, "SELECT format FROM idemesh.region") })
	}
	race("started before", m.A, m.B, m.A)
	race("after", m.A, m.B, m.B)

	m.A.Migrate()
	race("after another migrate", m.A, m.B, m.B)
	release.Use(t, release.First, m.A)
	if _, refusal, err := m.A.TryCommand("migrate", "--database", m.A.DB.URL(pgtest.Owner)); err == nil || !strings.Contains(refusal, "uses format 2") {
		t.Errorf("the first release took a database of format 2: %v, %s", err, refusal)
	}
}

// The first release cannot end this one's connections, so one that still moved the slot would take rows from it.
func TestTheFirstReleaseTakesOverACatchUp(t *testing.T) {
	m := meshtest.New(t, meshtest.Options{Regions: 2, Dedicated: true})
	release.Use(t, release.First, m.Regions...)
	m.Start()
	release.Upgrade(t, m.B)
	m.Converge()
	m.B.Stop()
	m.A.DB.Exec(pgtest.App, `INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash)
		SELECT '0', 'pay', i, repeat(md5(i::text), 16) FROM generate_series(1, 9000) i`)

	blocker, err := m.B.DB.Connect(pgtest.Owner).Begin(t.Context())
	must(t, err)
	_, err = blocker.Exec(t.Context(), "LOCK idempotency_keys IN SHARE MODE")
	must(t, err)
	m.B.Launch()
	wait.For(t, "the catch-up to wait for the table", func() bool {
		log, _ := os.ReadFile(m.B.LogFile())
		return strings.Contains(string(log), "catching up from the table") &&
			pgtest.Value[bool](m.B.DB, "SELECT EXISTS (SELECT FROM pg_locks WHERE relation = 'idempotency_keys'::regclass AND NOT granted)")
	})
	m.B.Kill()
	must(t, blocker.Rollback(t.Context()))
	if pgtest.Value[bool](m.B.DB, "SELECT skip_to > lsn FROM idemesh.peers") {
		t.Error("in format 1 the slot may pass rows that are not applied")
	}

	release.Use(t, release.First, m.B)
	m.B.Start()
	m.Converge()
	if resyncs := pgtest.Value[int](m.B.DB, "SELECT resyncs FROM idemesh.peers"); resyncs != 1 {
		t.Errorf("%d resyncs, want only the first copy", resyncs)
	}
}

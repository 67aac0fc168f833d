package verify_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/mesh/verify"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func complete(r *meshtest.Region, prefix string, n int) {
	r.DB.Exec(pgtest.App, `INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, state, status_code, response)
		SELECT 't', 's', $1 || '-' || i, 'h', 'completed', 201, '"sound"' FROM generate_series(1, $2::int) i`, prefix, n)
}

func compare(t *testing.T, from *meshtest.Region, repair bool) verify.Report {
	t.Helper()
	report, err := verify.Mesh(t.Context(), from.Config, repair)
	if err != nil {
		t.Fatal(err)
	}
	return report
}

func differences(pair verify.Pair) string {
	var found []string
	for _, d := range pair.Examples {
		found = append(found, d.Key[len(d.Key)-1]+": "+d.How)
	}
	slices.Sort(found)
	return strings.Join(found, "; ")
}

// These damage a region in ways that capture does not report.
const (
	ofKey      = " WHERE key_hash = idemesh.key_hash('{t,s,KEY}')"
	loseEntry  = "DELETE FROM idemesh.ledger" + ofKey
	loseKey    = loseEntry + "; DELETE FROM idempotency_keys WHERE key = 'KEY'"
	changeBoth = "UPDATE idemesh.ledger SET entry = overlay(entry PLACING 'wrong' FROM position('sound' IN entry))" + ofKey +
		`; UPDATE idempotency_keys SET response = '"wrong"' WHERE key = 'KEY'`
)

// damage commits each statement by itself, since capture can read a commit before it is visible.
func damage(r *meshtest.Region, how, key string) {
	for statement := range strings.SplitSeq(how, "; ") {
		r.DB.Exec(pgtest.Owner, strings.ReplaceAll(statement, "KEY", key))
	}
}

func sound(r *meshtest.Region) int {
	return pgtest.Value[int](r.DB, `SELECT count(*) FROM idempotency_keys WHERE response = '"sound"'`)
}

func TestVerifyFindsAndRepairsSingleKeysSlow(t *testing.T) {
	t.Parallel()
	const rows = 2500 // More than a batch.
	m := meshtest.Start(t, meshtest.Options{})
	complete(m.A, "k", rows)
	m.Converge()
	traffic := m.Path(m.A, m.B).Agent
	before := traffic.Bytes(loopback.ToClient)
	if report := compare(t, m.A, false); !report.Equal || report.Pairs[0].Compared != rows {
		t.Errorf("got %+v", report)
	}
	if sent := traffic.Bytes(loopback.ToClient) - before; sent > 20*rows {
		t.Errorf("comparing equal regions took %d bytes", sent)
	}

	damage(m.B, changeBoth, "k-1")
	damage(m.B, loseKey, "k-2")
	damage(m.B, loseEntry, "k-3")
	damage(m.B, "CREATE TABLE saved AS SELECT * FROM idemesh.ledger"+ofKey+"; "+loseKey, "k-4")
	// This row is in no ledger, and is the table's last.
	damage(m.A, loseKey, "k-999")
	damage(m.B, loseEntry, "k-999")
	damage(m.C, loseKey, "k-999")
	m.CatchUp()
	damage(m.B, "INSERT INTO idemesh.ledger TABLE saved", "")

	report := compare(t, m.A, false)
	const own = "the table in b differs from its ledger"
	want := fmt.Sprintf(`k-1: columns ["response"] differ; k-2: missing in b; k-3: %s; k-4: %[1]s; k-999: %[1]s`, own)
	if got := differences(report.Pairs[0]); got != want || report.Equal || report.Pairs[1].Differing != 0 || sound(m.B) != rows-3 {
		t.Errorf("got  %s\nwant %s\nin %+v", got, want, report)
	}

	if report = compare(t, m.C, true); !report.Equal || report.Repaired != 5 {
		t.Errorf("the repair gave %+v", report)
	}
	for _, r := range m.Regions {
		if items := pgtest.Value[int](r.DB, "SELECT count(*) FROM idemesh.compensations"); sound(r) != rows || items != 0 {
			t.Errorf("%s has %d sound rows and %d items", r.Name, sound(r), items)
		}
	}
}

func TestVerifyIsQuietAboutRowsInFlightSlow(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Configure: func(c *config.Config) { c.Lease = time.Hour }})
	// A handler that is running keeps its own row, so here the tables rightly differ.
	m.Cut()
	m.A.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys VALUES ('t', 's', 'held-1', 'h')")
	complete(m.B, "held", 1)
	m.Heal()
	// Each region purges its own rows.
	m.A.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, expires_at) VALUES ('t', 's', 'expired', 'h', now())")
	m.CatchUp()

	m.Path(m.B, m.A).Feed.Delay(100 * time.Millisecond)
	ctx, cancel := context.WithCancel(t.Context())
	var writer sync.WaitGroup
	defer writer.Wait()
	defer cancel()
	pool := m.A.DB.Pool(pgtest.App)
	writer.Go(func() {
		for pace := time.Tick(10 * time.Millisecond); ctx.Err() == nil; <-pace {
			_, _ = pool.Exec(t.Context(), "INSERT INTO idempotency_keys VALUES ('t', 's', gen_random_uuid(), 'h')")
		}
	})
	wait.For(t, "the writes to flow", func() bool { return pgtest.Value[int](m.B.DB, "SELECT count(*) FROM idempotency_keys") > 10 })
	for _, r := range m.Regions {
		if report := compare(t, r, false); !report.Equal || report.Pairs[0].Compared == 0 {
			t.Errorf("from %s: got %+v", r.Name, report)
		}
	}

	m.Cut()
	if report := compare(t, m.A, false); report.Equal || len(report.Unreachable) != 1 || report.Unreachable[0].Region != "b" {
		t.Errorf("with b cut off: got %+v", report)
	}
}

func TestVerifyGoesByWhatRegionsMustAgreeOnSlow(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, meshtest.Options{Regions: 2, DDL: `CREATE TABLE idempotency_keys (id serial, tenant_id text, scope text, key text,
		request_hash text, state text, status_code int, response jsonb, updated_at timestamptz, expires_at timestamptz DEFAULT '2100-01-01',
		PRIMARY KEY (tenant_id, scope, key))`})
	m.B.DB.Exec(pgtest.Owner, `ALTER TABLE idempotency_keys ADD extra int DEFAULT 1; ALTER TABLE idempotency_keys ALTER key TYPE varchar(12);
		SELECT setval('idempotency_keys_id_seq', 100);
		CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			NEW.updated_at := now(); IF NEW.key = 'altered-1' THEN NEW.status_code := 200; END IF; RETURN NEW; END $$`)
	for _, r := range m.Regions {
		complete(r, "adopted", 2)
	}
	m.B.DB.Exec(pgtest.Owner, "CREATE TRIGGER touch BEFORE INSERT ON idempotency_keys FOR EACH ROW EXECUTE FUNCTION touch()")
	m.Start()
	for _, prefix := range []string{"touched", "altered", "too-long-for-b"} {
		complete(m.A, prefix, 1)
	}
	m.CatchUp()
	const want = "altered-1: the tables store another state or outcome for one write; too-long-for-b-1: missing in b"
	if got := differences(compare(t, m.A, false).Pairs[0]); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestScheduledVerificationRepairsByItselfSlow(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Configure: func(c *config.Config) { c.Replication.VerifyEvery = time.Second }})
	complete(m.A, "k", 20)
	m.Converge()
	damage(m.A, loseKey, "k-1")
	damage(m.B, changeBoth, "k-2")
	for _, r := range m.Regions {
		wait.Equal(t, "sound rows in "+r.Name, 20, func() int { return sound(r) })
		wait.For(t, "the repair to be counted", func() bool { return r.Metric("idemesh_repaired_keys_total") > 0 })
	}
}

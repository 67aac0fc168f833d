package faults

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/verify"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// corrupt changes a region's table behind the trigger's back.
func corrupt(r *region, sql string) { r.DB.Exec(pgtest.Owner, "SET LOCAL idemesh.merging = on; "+sql) }

func TestVerifyFindsAndRepairsSingleValues(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{})
	complete(m.A, "k", 3000)
	m.Converge()
	if out := m.A.Command("verify"); !strings.Contains(out, "a and b agree on 3000 rows") {
		t.Errorf("verify printed %q", out)
	}

	// The first and the last in key order, and others between.
	corrupt(m.B, `UPDATE idempotency_keys SET status_code = 500 WHERE key IN ('k-1', 'k-999');
		UPDATE idempotency_keys SET response_body = '' WHERE key = 'k-2048';
		DELETE FROM idempotency_keys WHERE key = 'k-1000'`)
	traffic := func() int64 { return m.Path(m.A, m.B).Feed.Bytes(loopback.ToClient) }
	before := traffic()
	out, _, err := m.A.TryCommand("verify", "--json")
	if sent, table := traffic()-before, int64(3000*400); sent > table/4 {
		t.Errorf("comparing took %d bytes, for a table of more than %d", sent, table)
	}
	var report verify.Report
	must(t, json.Unmarshal([]byte(out), &report))
	var found []string
	for _, d := range report.Pairs[0].Examples {
		found = append(found, d.Key[2]+": "+d.How)
	}
	slices.Sort(found)
	expect(t, "differences", strings.Join(found, "; "),
		`k-1000: missing in b; k-1: columns ["status_code"] differ; k-2048: columns ["response_body"] differ; k-999: columns ["status_code"] differ`)
	expect(t, "differences with c", report.Pairs[1].Differing, 0)
	expect(t, "the exit", fmt.Sprint(err), "exit status 1")

	if out := m.C.Command("verify", "--repair"); !strings.Contains(out, "Merged 4 differing keys") {
		t.Errorf("verify --repair printed %q", out)
	}
	for _, r := range m.Regions {
		expect(t, "sound rows in "+r.Name, count(r, "idempotency_keys WHERE status_code = 201 AND response_body IS NULL"), 3000)
		expect(t, "items in "+r.Name, count(r, "idemesh.compensations"), 0)
	}
}

func TestVerifyIsQuietAboutRowsInFlight(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Configure: func(c *config.Config) { c.Lease = time.Hour }})
	// A handler that is running keeps its own row, so here the tables rightly differ.
	m.Cut()
	m.A.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys VALUES ('t', 's', 'held-1', 'h')")
	complete(m.B, "held", 1)
	m.Heal()
	m.CatchUp()
	// That holds too while the key is due to be merged again.
	merges := m.A.DB.Connect(pgtest.Owner)
	_, err := merges.Exec(t.Context(), "SELECT pg_advisory_lock("+keytable.MergeLockSQL+"); UPDATE idemesh.revisits SET due = "+keytable.NowSQL)
	must(t, err)
	if report, err := verify.Mesh(t.Context(), m.A.Config, false); err != nil || !report.Equal {
		t.Fatalf("got %+v and %v", report, err)
	}
	must(t, merges.Close(t.Context()))

	m.Path(m.B, m.A).Feed.Delay(100 * time.Millisecond)
	trickle(t, m.A, m.B)
	awaitTrickle(t, m.B, m.A)
	for range 2 {
		report, err := verify.Mesh(t.Context(), m.A.Config, false)
		must(t, err)
		if !report.Equal || report.Pairs[0].Compared == 0 {
			t.Fatalf("got %+v", report)
		}
	}
}

func TestVerifyNamesARegionThatCannotBeReached(t *testing.T) {
	t.Parallel()
	m := meshtest.New(t, meshtest.Options{Regions: 2})
	m.A.Migrate()
	m.Cut()
	if out, _, err := m.A.TryCommand("verify"); err == nil || !strings.Contains(out, "b was not compared") {
		t.Errorf("verify printed %q and ended with %v", out, err)
	}
}

func TestScheduledVerificationRepairsByItself(t *testing.T) {
	t.Parallel()
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Configure: func(c *config.Config) { c.Replication.VerifyEvery = time.Second }})
	complete(m.A, "k", 20)
	m.Converge()
	corrupt(m.A, "DELETE FROM idempotency_keys WHERE key = 'k-1'")
	corrupt(m.B, "UPDATE idempotency_keys SET status_code = 500 WHERE key = 'k-2'")
	for _, r := range m.Regions {
		wait.Equal(t, "sound rows in "+r.Name, 20, func() int { return count(r, "idempotency_keys WHERE status_code = 201") })
		wait.For(t, "the repair to be counted", func() bool { return r.Metric("idemesh_repaired_keys_total") > 0 })
	}
}

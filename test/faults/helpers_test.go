package faults

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/agent"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/replicate"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

type region = meshtest.Region

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// complete inserts n completed keys, prefix-1 and up, in one transaction.
func complete(r *region, prefix string, n int) {
	r.DB.Exec(pgtest.App, `
		INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, state, status_code, response)
		SELECT 't', 's', $1 || '-' || i, 'h', 'completed', 201, jsonb_build_object('by', $3::text, 'filler', repeat(md5(i::text), 8))
		FROM generate_series(1, $2::int) i`, prefix, n, r.Name)
}

func count(r *region, from string) int {
	return pgtest.Value[int](r.DB, "SELECT count(*) FROM "+from)
}

func rows(r *region) int { return count(r, "idempotency_keys") }

func items(regions ...*region) (sum int) {
	for _, r := range regions {
		sum += count(r, "idemesh.compensations")
	}
	return sum
}

func resyncs(r, from *region) int {
	return pgtest.Value[int](r.DB, "SELECT resyncs FROM idemesh.peers WHERE region = $1", from.Name)
}

func slotOf(r *region) string { return pgtest.Value[string](r.DB, "SELECT "+keytable.SlotNameSQL) }

// sender is the process that streams a region's WAL to its agent, once there is one.
func sender(t *testing.T, r *region) (pid int) {
	t.Helper()
	wait.For(t, "the slot to be held", func() bool {
		pid = pgtest.Value[int](r.DB, "SELECT coalesce(max(active_pid), 0) FROM pg_replication_slots WHERE slot_name = $1", slotOf(r))
		return pid != 0
	})
	return pid
}

func statusOf(t *testing.T, r *region) (status replicate.Status) {
	t.Helper()
	must(t, json.Unmarshal([]byte(r.Get(agent.StatusPath)), &status))
	return status
}

func view(t *testing.T, r, of *region) replicate.PeerStatus {
	t.Helper()
	status := statusOf(t, r)
	return status.Peers[slices.IndexFunc(status.Peers, func(p replicate.PeerStatus) bool { return p.Region == of.Name })]
}

func lag(r, behind *region) float64 {
	return r.Metric(`idemesh_replication_lag_seconds{peer="` + behind.Name + `"}`)
}

func expect[V comparable](t *testing.T, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func awaitLog(t *testing.T, r *region, text string) {
	t.Helper()
	wait.For(t, fmt.Sprintf("%s to log %q", r.Name, text), func() bool { return strings.Contains(r.Log(), text) })
}

// trickle claims and completes keys in each region until the returned function
// is called, which gives the keys whose completion was acknowledged.
func trickle(t *testing.T, regions ...*region) (stop func() []string) {
	ctx, cancel := context.WithCancel(t.Context())
	var writers sync.WaitGroup
	done := make([][]string, len(regions))
	for i, r := range regions {
		pool := r.DB.Pool(pgtest.App)
		writers.Go(func() {
			pace := time.NewTicker(5 * time.Millisecond)
			defer pace.Stop()
			for n := 0; ctx.Err() == nil; n++ {
				<-pace.C
				key := fmt.Sprint("trickle-", r.Name, "-", n)
				_, _ = pool.Exec(t.Context(), "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('t', 's', $1, 'h')", key)
				if tag, err := pool.Exec(t.Context(), "UPDATE idempotency_keys SET state = 'completed' WHERE (tenant_id, scope, key) = ('t', 's', $1)", key); err == nil && tag.RowsAffected() == 1 {
					done[i] = append(done[i], key)
				}
			}
		})
	}
	stop = func() []string {
		cancel()
		writers.Wait()
		return slices.Concat(done...)
	}
	t.Cleanup(func() { stop() })
	return stop
}

// awaitTrickle waits until the region has more of a peer's trickle than it has now.
func awaitTrickle(t *testing.T, r, from *region) {
	t.Helper()
	have := func() int { return count(r, "idempotency_keys WHERE key LIKE 'trickle-"+from.Name+"-%'") }
	before := have()
	wait.For(t, "keys of "+from.Name+" to reach "+r.Name, func() bool { return have() > before+10 })
}

func expectCompleted(t *testing.T, keys []string, regions ...*region) {
	t.Helper()
	for _, r := range regions {
		found := pgtest.Value[int](r.DB, "SELECT count(*) FROM idempotency_keys WHERE state = 'completed' AND key = ANY ($1)", keys)
		expect(t, "completed keys in "+r.Name, found, len(keys))
	}
}

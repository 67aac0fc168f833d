package tables

import (
	"crypto/rand"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/test/release"
)

const ratedTable = `CREATE TABLE idempotency_keys (
	tenant_id text, scope text, key text, PRIMARY KEY (tenant_id, scope, key), request_hash text NOT NULL, response jsonb, status_code smallint,
	state text NOT NULL DEFAULT 'pending', created_at timestamptz NOT NULL DEFAULT now(), completed_at timestamptz,
	expires_at timestamptz NOT NULL DEFAULT now() + interval '24 hours');
	CREATE INDEX ON idempotency_keys (expires_at)`

// BenchmarkWriteRate claims and completes keys, each in a transaction of its own, on a bare table and under the
// first release's trigger and this one. The three take short turns, and the figures are medians of each round's
// ratios. Rates are by the backend's processor time, which Linux reports, so that other work disturbs them little.
func BenchmarkWriteRate(b *testing.B) {
	const keysPerTurn = 100
	m := meshtest.New(b, meshtest.Options{Names: []string{"bare", "first", "present"}, DDL: ratedTable})
	release.Use(b, release.First, m.B)
	m.B.Migrate()
	m.C.Migrate()
	var conns []*pgx.Conn
	for _, r := range m.Regions {
		conns = append(conns, r.DB.Connect(pgtest.App))
	}
	turn := func(conn *pgx.Conn) (nanoseconds float64) {
		before := processorTime(b, conn)
		for range keysPerTurn {
			key := rand.Text()
			_, err := conn.Exec(b.Context(), "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('shop', 'pay', $1, $1)", key)
			must(b, err)
			_, err = conn.Exec(b.Context(), `UPDATE idempotency_keys SET state = 'completed', status_code = 201, completed_at = now(), response = $2
				WHERE (tenant_id, scope, key) = ('shop', 'pay', $1)`, key, `{"receipt": "`+strings.Repeat(key, 11)+`"}`)
			must(b, err)
		}
		return processorTime(b, conn) - before
	}
	for _, conn := range conns {
		_, err := conn.Exec(b.Context(), "SET enable_seqscan = off")
		must(b, err)
		turn(conn)
	}
	var ofFirst, ofBare, micros []float64
	for round := 0; b.Loop(); round++ {
		var took [3]float64
		for i := range conns {
			at := (i + round) % len(conns)
			took[at] = turn(conns[at])
		}
		ofBare, ofFirst, micros = append(ofBare, took[0]/took[2]), append(ofFirst, took[1]/took[2]), append(micros, took[2]/1000/keysPerTurn)
	}
	for unit, values := range map[string][]float64{"x-first-release": ofFirst, "x-bare-table": ofBare, "µs/key": micros} {
		slices.Sort(values)
		b.ReportMetric(values[len(values)/2], unit)
	}
}

func processorTime(b *testing.B, conn *pgx.Conn) (nanoseconds float64) {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/schedstat", conn.PgConn().PID()))
	must(b, err)
	_, err = fmt.Sscan(string(stat), &nanoseconds)
	must(b, err)
	return nanoseconds
}

package tables

import (
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

const orderedTable = `CREATE TABLE claims (token bigint PRIMARY KEY, state text NOT NULL DEFAULT 'pending', expires_at timestamptz);
	INSERT INTO claims SELECT -i, 'completed' FROM generate_series(1, 20000) i; ANALYZE claims`

// BenchmarkSerializable has four clients claim time-ordered keys under SERIALIZABLE, in turns on a bare table
// and an adopted one, and reports the percentage of keys for which a transaction fails.
func BenchmarkSerializable(b *testing.B) {
	const (
		serializable = "BEGIN ISOLATION LEVEL SERIALIZABLE; %s; COMMIT"
		forADay      = "INSERT INTO claims VALUES (%d, 'pending', now() + '1 day') ON CONFLICT DO NOTHING"
		forEver      = "INSERT INTO claims VALUES (%d) ON CONFLICT DO NOTHING"
		complete     = "UPDATE claims SET state = 'completed' WHERE token = %d"
		remove       = "DELETE FROM claims WHERE token = %d"
	)
	inOwn := func(sql string) string { return fmt.Sprintf(serializable, sql) }
	for _, load := range []struct {
		name string
		// One key in twenty takes the rare statements.
		usual, rare []string
	}{
		{"claims", []string{inOwn(forADay), complete}, []string{inOwn(forADay), remove}},
		{"cleaner", []string{inOwn(forEver), complete}, []string{inOwn(forEver), complete, remove}},
		{"completions", []string{inOwn(forADay), inOwn(complete)}, []string{inOwn(forADay), inOwn(complete)}},
		{"releases", []string{inOwn(forADay), inOwn(complete)}, []string{inOwn(forADay), inOwn(remove)}},
		{"early-deletions", []string{inOwn(forADay), complete}, []string{inOwn(forADay), complete, remove}},
	} {
		b.Run(load.name, func(b *testing.B) {
			m := meshtest.New(b, meshtest.Options{Names: []string{"bare", "adopted"}, DDL: orderedTable, Mapping: keytable.Mapping{Name: "claims", Key: []string{"token"}}})
			m.B.Migrate()
			tables := []*claimants{newClaimants(m.A), newClaimants(m.B)}
			for b.Loop() {
				for _, c := range tables {
					c.turn(b, load.usual, load.rare)
				}
			}
			for i, c := range tables {
				b.ReportMetric(100*float64(c.failed.Load())/float64(c.keys.Load()), "%-failed-"+m.Regions[i].Name)
			}
		})
	}
}

// claimants are the four clients of one table.
type claimants struct {
	conns        []*pgx.Conn
	keys, failed atomic.Int64
}

func newClaimants(r *region) *claimants {
	c := &claimants{}
	for range 4 {
		c.conns = append(c.conns, r.DB.Connect(pgtest.App))
	}
	return c
}

func (c *claimants) turn(b *testing.B, usual, rare []string) {
	const keysPerClient = 250
	var clients errgroup.Group
	for _, conn := range c.conns {
		clients.Go(func() (err error) {
			for i := 0; i < keysPerClient && err == nil; i++ {
				key, statements := c.keys.Add(1), usual
				if key%20 == 0 {
					statements = rare
				}
				err = c.run(b, conn, key, statements)
			}
			return err
		})
	}
	must(b, clients.Wait())
}

func (c *claimants) run(b *testing.B, conn *pgx.Conn, key int64, statements []string) error {
	for _, sql := range statements {
		_, err := conn.Exec(b.Context(), fmt.Sprintf(sql, key))
		if keytable.SQLState(err) == "40001" {
			c.failed.Add(1)
			_, err = conn.Exec(b.Context(), "ROLLBACK")
			return err
		}
		if err != nil {
			return err
		}
	}
	return nil
}

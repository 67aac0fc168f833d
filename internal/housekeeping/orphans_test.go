package housekeeping_test

import (
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/postgres/pgtest"
	"github.com/idemesh/idemesh/internal/wait"
)

func TestOrphanStaysInDoubtWhenItsKeyCompletesLater(t *testing.T) {
	m := meshtest.Start(t, meshtest.Options{Regions: 1, Configure: func(c *config.Config) {
		c.Lease, c.Housekeeping.OrphanAfter, c.Housekeeping.Every = 100*time.Millisecond, 100*time.Millisecond, time.Second
	}})
	count := func(from string) func() int {
		return func() int { return pgtest.Value[int](m.A.DB, "SELECT count(*) FROM "+from) }
	}
	m.A.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys VALUES ('t', 's', 'rerun', 'h'), ('t', 's', 'late', 'h')")
	wait.Equal(t, "the orphans to be failed", 2, count("idempotency_keys WHERE state = 'failed'"))

	m.A.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET state = 'pending' WHERE key = 'rerun'; UPDATE idempotency_keys SET state = 'completed'")
	wait.Equal(t, "both keys to be judged again", 0, count("idemesh.revisits WHERE due = 0"))
	for from, want := range map[string]int{
		"idempotency_keys WHERE state = 'completed'":                       2,
		"idemesh.compensations WHERE kind = 'in_doubt' AND state = 'held'": 2,
		"idemesh.evidence WHERE \"row\" ->> 'key' = 'late'":                1,
	} {
		if got := count(from)(); got != want {
			t.Errorf("%d of %s, want %d", got, from, want)
		}
	}
}

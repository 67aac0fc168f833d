//go:build long

package faults

import (
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

func TestSlotAdvancesPastAGigabyteOfOtherTablesLong(t *testing.T) { slotAdvancesPast(t, 1024) }

func TestMillionRowTransactionAndPurgeLong(t *testing.T) { largeTransaction(t, 1_000_000) }

func TestFiveMillionRowResyncLong(t *testing.T) { killedResync(t, 5_000_000) }

func TestLargeRepairLong(t *testing.T) {
	const size = 150_000
	for name, prefix := range map[string]string{"short keys": "k", "long keys": strings.Repeat("k", 248)} {
		t.Run(name, func(t *testing.T) {
			m := meshtest.Start(t, meshtest.Options{Regions: 2, Dedicated: true, Processes: true, Configure: func(c *config.Config) {
				c.Replication.VerifyEvery = 5 * time.Second
			}})
			complete(m.A, prefix, size)
			patiently(t, m.B, "idempotency_keys", size)
			m.CatchUp()
			m.B.Stop()
			// Its place in the feed stays, so only a comparison can bring these back.
			m.B.DB.Exec(pgtest.Owner, "TRUNCATE idempotency_keys, idemesh.ledger")
			m.B.Start()
			for _, r := range m.Regions {
				patiently(t, r, "idempotency_keys WHERE status_code = 201", size)
				checkMemory(t, r, "a large repair")
			}
		})
	}
}

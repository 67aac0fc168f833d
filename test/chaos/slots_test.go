package chaos

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// dropSlot waits until there is a slot to drop.
func (t *trial) dropSlot(ctx context.Context, f fault) error {
	return t.losingSlot(f.region, func() error {
		return wait.Until(ctx, func() error {
			return t.observers[f.region.Name].QueryRow(ctx, `
				SELECT pg_terminate_backend(active_pid, 2000), pg_drop_replication_slot(slot_name)::text
				FROM pg_replication_slots WHERE slot_type = 'logical'`).Scan(nil, nil)
		})
	})
}

// dropSlotMidway has the application write for a while that capture has yet to read, and for a while with no slot.
func (t *trial) dropSlotMidway(ctx context.Context, f fault) error {
	half := time.Second/4 + f.lasts/2
	time.Sleep(half)
	// Only the agent makes a slot, and it may have been stopped before it did.
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	err := t.dropSlot(ctx, f)
	time.Sleep(half)
	if errors.Is(err, context.DeadlineExceeded) {
		return nil
	}
	return err
}

// losingSlot notes a fault that may cost a region its slot.
func (t *trial) losingSlot(region *localmesh.Region, strike func() error) error {
	from := time.Now()
	err := strike()
	t.ledger.write(func() { t.ledger.slotLosses = append(t.ledger.slotLosses, span{region.Name, from, time.Now()}) })
	return err
}

// watchGaps notes how far each loss of a region's slot reached: back to the last commit that had been
// captured, and on until the table had been compared. Only the database can say that.
func (t *trial) watchGaps(ctx context.Context, region string) {
	for ; ctx.Err() == nil; time.Sleep(50 * time.Millisecond) {
		var open bool
		var from, until int64
		err := t.observers[region].QueryRow(ctx, "SELECT gap <> 'closed', gap_from, gap_until FROM idemesh.tables WHERE gap_from <> gap_until").Scan(&open, &from, &until)
		if err != nil {
			continue // The server is down, or has not lost a slot yet.
		}
		t.ledger.write(func() {
			at := slices.IndexFunc(t.ledger.gaps, func(g *gap) bool { return g.region == region && g.resumed.UnixMicro() == until })
			if at < 0 {
				at, t.ledger.gaps = len(t.ledger.gaps), append(t.ledger.gaps, &gap{span{region: region, from: time.UnixMicro(from)}, time.UnixMicro(until), true})
			}
			// A restore can open an earlier gap again.
			if g := t.ledger.gaps[at]; open || g.open {
				g.to, g.open = time.Now(), open
			}
		})
	}
}

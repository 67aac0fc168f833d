package replicate

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/db/slot"
	"github.com/idemesh/idemesh/internal/keytable"
)

// rehearsalName stands in for a region's name. No region can have it.
const rehearsalName = "_doctor"

// Rehearse runs a link's own statements against a region's database, those of
// both its ends, and returns the first that fails. It makes a temporary slot,
// and rolls back what it writes. The connection must be of no other use meanwhile.
func Rehearse(ctx context.Context, conn *pgx.Conn, region string) (err error) {
	name := fmt.Sprint(rehearsalName, "_", rand.Uint32())
	r := &Replicator{Options: Options{Config: &config.Config{Region: name}}}
	s := &session{link: &link{Replicator: r, peer: region, slotWait: time.Second}, local: conn, remote: conn}
	s.durable.Store(&s.position)
	if s.reader, err = merge.NewReader(ctx, conn, region); err != nil {
		return err
	}
	var seen observed
	if err := s.readPeer(ctx, &seen); err != nil {
		return err
	}
	if s.source = seen.lineage.Source; s.source == incomplete {
		return s.incompleteSource()
	}
	if err := s.rehearseSlot(ctx); err != nil {
		return err
	}

	tx, err := conn.Begin(ctx)
	if err != nil {
		return err
	}
	defer tx.Rollback(ctx)
	for _, step := range []func() error{
		func() error { return s.lockPosition(ctx, name) },
		func() error { return s.readLocal(ctx, &seen.lineage) },
		func() error { return s.claim(ctx, s.reader.Identity().Instance, &seen) },
		func() error { _, _, err := s.sendMarker(ctx, conn); return err },
		func() error { _, _, err := s.measureBacklog(ctx); return err },
		func() error { _, err := s.awaitTransactions(ctx, 0); return err },
		func() error { return s.awaitVisible(ctx, []uint32{}) },
		func() error { return merge.Rehearse(ctx, conn, s.reader) },
	} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func (s *session) rehearseSlot(ctx context.Context) error {
	s.slot = "idemesh" + s.Config.Region + "_temporary" // It must not look like a region's.
	start, err := s.createSlot(ctx, true)
	switch code := keytable.SQLState(err); {
	case code == pgerrcode.LockNotAvailable || code == pgerrcode.ConfigurationLimitExceeded:
		// The server would make one. It is only busy, or has no slot to spare.
	case err != nil:
		return s.explainSlotFailure(ctx, err)
	default:
		if err := slot.Advance(ctx, s.remote, s.slot, start); err != nil {
			return err
		}
	}
	return slot.Drop(ctx, s.remote, s.slot)
}

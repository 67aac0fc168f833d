package migrations

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
)

// hearingTimeout is how long the regions may take to hear each other before a table is removed.
const hearingTimeout = 15 * time.Second

// findLeaving refuses to remove a table merely because the file lacks it: that may be another service's file.
func (s *database) findLeaving(ctx context.Context, db keytable.Querier, opts Options) error {
	for _, stored := range s.stored {
		label := stored.Mapping.Label()
		listed := slices.ContainsFunc(s.tables, func(a *adoptee) bool { return a.table.Label() == label })
		switch removed := slices.Contains(opts.Remove, label); {
		case listed && removed:
			return fmt.Errorf("table %s is still in the configuration; take it out, and reload this region's agents, before you remove it", label)
		case listed:
		case s.upgrades:
			return fmt.Errorf("an earlier release has adopted %s; list it as tables.%s", stored.Mapping.SQLName(), label)
		case !removed:
			return fmt.Errorf("this database also replicates %s; list it as tables.%s, or add --remove %[2]s", stored.Mapping.SQLName(), label)
		default:
			s.leaving = append(s.leaving, stored)
		}
	}
	if len(s.leaving) == 0 {
		return nil
	}
	err := resetIdentities(ctx, db, &s.resets, s.known)
	for _, gone := range s.leaving {
		var oid uint32
		err = errors.Join(err, db.QueryRow(ctx, "SELECT coalesce(to_regclass($1)::oid, 0)", gone.Mapping.SQLName()).Scan(&oid))
		s.known = append(s.known, oid)
	}
	return err
}

// awaitRegions returns once every race that a table has had so far is known wherever something is owed for it.
func awaitRegions(ctx context.Context, db keytable.Querier, opts Options) error {
	if len(opts.Remove) == 0 || opts.Force || opts.DryRun {
		return nil
	}
	if err := Check(ctx, db); err != nil {
		return fmt.Errorf("run `idemesh migrate` once without --remove first: %w", err)
	}
	var began int64
	if err := db.QueryRow(ctx, "SELECT "+keytable.NowSQL).Scan(&began); err != nil {
		return err
	}
	for deadline := time.Now().Add(hearingTimeout); time.Now().Before(deadline) && loop.Sleep(ctx, lockTimeout); {
		var heard bool
		if err := db.QueryRow(ctx, "SELECT idemesh.horizon() > $1", began).Scan(&heard); err != nil || heard {
			return err
		}
	}
	return errors.New("nothing was removed: not every region has heard every other, so a double execution may still be unknown; " +
		"see `idemesh status`, or add --force to go on without it")
}

package ledger

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/migrations"
)

// StoreOptions describe the region that a Store is for.
type StoreOptions struct {
	Region  string
	Mapping keytable.Mapping
	// AsAdopted ignores Mapping and takes the database's own.
	AsAdopted bool
	Lease     time.Duration
}

// Store is a region's table and ledger as any process sees them. It reads both, and asks the [Writer] to change
// the ledger. It follows changes to the table's columns and its mapping, and is safe for concurrent use.
type Store struct {
	pool   *pgxpool.Pool
	region string
	lease  time.Duration
	table  atomic.Pointer[table]
}

// OpenStore checks that the database was migrated for this region and mapping.
// It returns keytable.ErrNotMigrated if not. The pool must come from db.Connect.
func OpenStore(ctx context.Context, pool *pgxpool.Pool, opts StoreOptions) (*Store, error) {
	s := &Store{pool: pool, region: opts.Region, lease: opts.Lease}
	if err := s.Inspect(ctx); err != nil {
		return nil, err
	}
	if err := migrations.Check(ctx, pool); err != nil {
		return nil, err
	}
	if !opts.AsAdopted {
		if err := CheckMapping(ctx, pool, opts.Mapping, s.Identity().Mapping, s.Table()); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// Inspect reads the table's columns and mapping again.
func (s *Store) Inspect(ctx context.Context) error {
	t, err := describe(ctx, s.pool, s.region, s.lease)
	if err == nil {
		err = t.CheckRowSecurity(ctx, s.pool)
	}
	if err == nil {
		s.table.Store(t)
	}
	return err
}

// CheckMapping makes sure that the table was adopted with the mapping that is configured.
// migrated is the table as inspected with the stored mapping.
func CheckMapping(ctx context.Context, db keytable.Querier, m, stored keytable.Mapping, migrated *keytable.Table) error {
	if m.Name == "" || m.SQLName() == keytable.Quote("", migrated.Name) {
		m.Name = migrated.Mapping.Name // The agent's search_path may not be the owner's.
	}
	configured, err := keytable.Inspect(ctx, db, m)
	if err != nil {
		return err
	}
	// Inspecting gave a default name to any such column added since, which changes what rows mean. A new serial column does not.
	adopted := *migrated
	adopted.Mapping, adopted.Mapping.Local = stored, migrated.Mapping.Local
	if difference := configured.Difference(&adopted); difference != "" {
		return fmt.Errorf("the configuration or the columns have changed since the table was adopted (%s): %w", difference, keytable.ErrNotMigrated)
	}
	return nil
}

// Identity is what the database last said of itself.
func (s *Store) Identity() keytable.Identity { return s.table.Load().identity }

// Table is the application's table as it was last seen.
func (s *Store) Table() *keytable.Table { return s.table.Load().Table }

// Rules are this region's. skew is by how much the clocks are known to differ.
func (s *Store) Rules(skew int64) *crdt.Rules {
	rules := s.table.Load().rules.Rules
	rules.Skew = skew
	return &rules
}

// Lease is how long after its last write a running handler keeps its row.
func (s *Store) Lease() time.Duration { return s.lease }

// Pool returns the connections to this region's database.
func (s *Store) Pool() *pgxpool.Pool { return s.pool }

// CanonicalKey turns users' text into the key that a row would have, or keytable.ErrBadKey.
func (s *Store) CanonicalKey(ctx context.Context, parts []string) (key keytable.Key, err error) {
	err = db.Patiently(ctx, func() (err error) {
		key, err = s.Table().CanonicalKey(ctx, s.pool, parts)
		return err
	})
	return key, err
}

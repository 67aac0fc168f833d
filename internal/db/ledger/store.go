package ledger

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/migrations"
)

// StoreOptions describe the region that a Store is for.
type StoreOptions struct {
	Region string
	// Tables must have been adopted with these mappings. With none, the database's own are taken.
	Tables []keytable.Mapping
	Lease  time.Duration
}

// Store is a region's tables and ledger as any process sees them. It reads both, and asks the [Writer] to change the
// ledger. Each key says which table it is of. The store follows changes to the tables, and is safe for concurrent use.
type Store struct {
	pool   *pgxpool.Pool
	region string
	lease  time.Duration
	// tables has each *table as it was last seen, by its label. None is ever taken out.
	tables sync.Map
}

// OpenStore checks that the database was migrated for this region and these tables.
// It returns keytable.ErrNotMigrated if not. The pool must come from db.Connect.
func OpenStore(ctx context.Context, pool *pgxpool.Pool, opts StoreOptions) (*Store, error) {
	s := &Store{pool: pool, region: opts.Region, lease: opts.Lease}
	if _, err := readIdentities(ctx, pool, s.region); err != nil {
		return nil, err
	}
	if err := migrations.Check(ctx, pool); err != nil {
		return nil, err
	}
	if len(opts.Tables) == 0 {
		if _, err := s.Tables(ctx); err != nil {
			return nil, err
		}
	}
	for _, m := range opts.Tables {
		t, err := s.inspect(ctx, m.Label())
		if errors.Is(err, ErrNoTable) {
			return nil, fmt.Errorf("table %s has not been adopted here: %w", m.Label(), keytable.ErrNotMigrated)
		} else if err != nil {
			return nil, err
		}
		if err := CheckMapping(ctx, pool, m, t.identity.Mapping, t.Table); err != nil {
			return nil, m.Blame(err)
		}
	}
	return s, nil
}

// inspect reads a table's columns and mapping again.
func (s *Store) inspect(ctx context.Context, label string) (*table, error) {
	t, err := describe(ctx, s.pool, s.region, label, s.lease)
	if err == nil {
		err = t.CheckRowSecurity(ctx, s.pool)
	}
	if err != nil {
		return nil, err
	}
	s.tables.Store(label, t)
	return t, nil
}

// seen returns a table as it was last seen, or nil.
func (s *Store) seen(label string) *table {
	stored, _ := s.tables.Load(label)
	t, _ := stored.(*table)
	return t
}

// table asks the database only for a table that has not been seen yet.
func (s *Store) table(ctx context.Context, label string) (*table, error) {
	if t := s.seen(label); t != nil {
		return t, nil
	}
	return s.inspect(ctx, label)
}

// Tables returns those that the region has now, by label.
func (s *Store) Tables(ctx context.Context) (tables []*keytable.Table, _ error) {
	all, err := readIdentities(ctx, s.pool, s.region)
	for _, now := range all {
		t := s.seen(now.Mapping.Label())
		if t == nil || t.identity.TableID != now.TableID || t.identity.MappingVersion != now.MappingVersion {
			if t, err = s.inspect(ctx, now.Mapping.Label()); err != nil {
				return nil, err
			}
		}
		tables = append(tables, t.Table)
	}
	return tables, err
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

// Region is the name of the store's region.
func (s *Store) Region() string { return s.region }

// Table returns a table as it was last seen. It must be among those that the store was opened
// with, that Tables has returned, or of which it has read a key. So must that of Identity and Rules.
func (s *Store) Table(label string) *keytable.Table { return s.seen(label).Table }

// Identity is what the database last said of itself and of a table.
func (s *Store) Identity(label string) keytable.Identity { return s.seen(label).identity }

// Rules are this region's for a table. skew is by how much the clocks are known to differ.
func (s *Store) Rules(label string, skew int64) *crdt.Rules {
	rules := s.seen(label).rules.Rules
	rules.Skew = skew
	return &rules
}

// Lease is how long after its last write a running handler keeps its row.
func (s *Store) Lease() time.Duration { return s.lease }

// Pool returns the connections to this region's database.
func (s *Store) Pool() *pgxpool.Pool { return s.pool }

// CanonicalKey turns users' text into the key that a row would have, or keytable.ErrBadKey.
func (s *Store) CanonicalKey(ctx context.Context, label string, parts []string) (key keytable.Key, err error) {
	err = db.Patiently(ctx, func() error {
		t, err := s.table(ctx, label)
		if err == nil {
			key, err = t.CanonicalKey(ctx, s.pool, parts)
		}
		return err
	})
	return key, err
}

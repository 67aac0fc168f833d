// Package merge applies the merge rules to Postgres. It reads a key's
// executions, lets crdt decide, and writes rows, conflicts and compensations
// in one transaction. Streaming, resync and repair all end here.
package merge

import (
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/migrations"
)

// Options describe the region that a Store merges for.
type Options struct {
	Region  string
	Mapping keytable.Mapping
	// AsAdopted ignores Mapping and takes the database's own, for a command that visits every region.
	AsAdopted bool
	Lease     time.Duration
	// Logger and Registerer may be nil.
	Logger     *slog.Logger
	Registerer prometheus.Registerer
}

// Store is this region's database. It is safe for concurrent use.
type Store struct {
	*Reader
	pool   *pgxpool.Pool
	lease  time.Duration
	logger *slog.Logger

	conflicts *prometheus.CounterVec
	newKeys   prometheus.Counter

	// endedBefore is a time: every transaction that began before it has ended.
	endedBefore atomic.Int64
	// While revisiterWaits, each position that is stored tells it whether any key waits for a revisit.
	revisiterWaits atomic.Bool
	anyKeyWaits    chan bool
}

// Open checks that the database was migrated for this region and mapping.
// It returns keytable.ErrNotMigrated if not. The pool must come from db.Connect.
func Open(ctx context.Context, pool *pgxpool.Pool, opts Options) (*Store, error) {
	reader, err := NewReader(ctx, pool, opts.Region)
	if err != nil {
		return nil, err
	}
	reader.prepare = true
	if err := migrations.Check(ctx, pool); err != nil {
		return nil, err
	}
	if !opts.AsAdopted {
		if err := CheckMapping(ctx, pool, opts.Mapping, reader.Identity().Mapping, reader.Table()); err != nil {
			return nil, err
		}
	}
	metrics := promauto.With(opts.Registerer)
	s := &Store{
		Reader: reader, pool: pool, lease: opts.Lease, logger: opts.Logger, anyKeyWaits: make(chan bool, 1),
		conflicts: metrics.NewCounterVec(prometheus.CounterOpts{
			Name: "idemesh_conflicts_total", Help: "Conflicts that merges in this process have recorded."}, []string{"kind"}),
		newKeys: metrics.NewCounter(prometheus.CounterOpts{
			Name: "idemesh_replicated_keys_total", Help: "Rows that merges have added to the table."}),
	}
	if s.logger == nil {
		s.logger = slog.New(slog.DiscardHandler)
	}
	for _, kind := range []crdt.Kind{crdt.Duplicate, crdt.PayloadMismatch, crdt.SameEffect, crdt.CopiesDiffer} {
		s.conflicts.WithLabelValues(string(kind))
	}
	return s, nil
}

// CheckMapping makes sure that the trigger stamps by the mapping that is configured.
// migrated is the table as inspected with the stored mapping.
func CheckMapping(ctx context.Context, db keytable.Querier, m, stored keytable.Mapping, migrated *keytable.Table) error {
	if m.Name == "" || m.SQLName() == keytable.Quote("", migrated.Name) {
		m.Name = migrated.Mapping.Name // The agent's search_path may not be the owner's.
	}
	configured, err := keytable.Inspect(ctx, db, m)
	if err != nil {
		return err
	}
	// Inspecting gave a default name to any such column added since, which the trigger
	// knows nothing of. A new serial column is no matter: the trigger ignores local ones.
	adopted := *migrated
	adopted.Mapping, adopted.Mapping.Local = stored, migrated.Mapping.Local
	if difference := configured.Difference(&adopted); difference != "" {
		return fmt.Errorf("the configuration or the columns have changed since the table was adopted (%s): %w", difference, keytable.ErrNotMigrated)
	}
	return nil
}

// Lease is how long after its last write a running handler keeps its row.
func (s *Store) Lease() time.Duration { return s.lease }

// Pool returns the connections to this region's database.
func (s *Store) Pool() *pgxpool.Pool { return s.pool }

// CanonicalKey turns users' text into the key that a row would have, or keytable.ErrBadKey.
func (s *Store) CanonicalKey(ctx context.Context, parts []string) (keytable.Key, error) {
	return s.Table().CanonicalKey(ctx, s.pool, parts)
}

// Fetch returns one record for each key, in order.
func (s *Store) Fetch(ctx context.Context, keys ...keytable.Key) (records []Record, err error) {
	err = s.pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		records, err = s.Read(ctx, conn.Conn(), keys)
		return err
	})
	return records, err
}

// Merge merges what another region holds of some keys. It fails if one had to be set aside.
func (s *Store) Merge(ctx context.Context, records []Record) error {
	var batch Batch
	for _, record := range records {
		batch.addRecord(record)
	}
	for _, e := range batch.entries {
		for _, v := range e.incoming {
			if err := s.Table().CheckRow(e.key, v.Row); err != nil {
				return err
			}
		}
	}
	return s.mergeNow(ctx, job{entries: batch.entries})
}

// Rejudge merges keys with nothing new, which brings their verdicts up to
// date. It fails if one had to be set aside.
func (s *Store) Rejudge(ctx context.Context, keys ...keytable.Key) error {
	return s.mergeNow(ctx, revisit(keys))
}

func (s *Store) mergeNow(ctx context.Context, j job) error {
	if len(j.entries) == 0 {
		return nil
	}
	return s.pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		done, err := s.merge(ctx, conn.Conn(), j)
		if err == nil && done.setAside > 0 {
			return ErrSetAside
		}
		return err
	})
}

func (s *Store) countCommitted(p *plan) {
	s.newKeys.Add(float64(p.inserted))
	for _, kind := range p.newConflicts {
		s.conflicts.WithLabelValues(kind).Inc()
	}
	if len(p.newConflicts) > 0 {
		s.logger.Warn("conflicts found; see `idemesh conflicts list`", "count", len(p.newConflicts))
	}
}

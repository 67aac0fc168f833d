package verify

import (
	"bytes"
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/keytable"
)

// examples is how many differing keys a report names for each pair of regions.
const examples = 20

// Report is the outcome of comparing a whole mesh.
type Report struct {
	// Equal is set if every region was reached and no difference is left.
	Equal bool   `json:"equal"`
	Pairs []Pair `json:"pairs"`
	// Repaired counts the differences that were merged before the comparison in Pairs.
	Repaired    int           `json:"repaired"`
	Unreachable []Unreachable `json:"unreachable"`
}

// Pair is the comparison of two regions.
type Pair struct {
	Regions   [2]string    `json:"regions"`
	Compared  int64        `json:"compared"`
	Differing int          `json:"differing"`
	Examples  []Difference `json:"examples"`
}

// Difference is a key that differs. How names columns, never values.
type Difference struct {
	Key []string `json:"key"`
	How string   `json:"how"`
}

// Unreachable is a region that could not be compared.
type Unreachable struct {
	Region string `json:"region"`
	Error  string `json:"error"`
}

type member struct {
	Side
	// store is nil unless the region is to be repaired.
	store *merge.Store
	close func()
}

// Mesh compares every region with the first that answers, starting with this
// one. With repair it merges each differing key from all regions into all, and compares again.
func Mesh(ctx context.Context, cfg *config.Config, repair bool) (Report, error) {
	report := Report{Pairs: []Pair{}, Unreachable: []Unreachable{}}
	var members []member
	for _, region := range cfg.LocalFirst() {
		m, err := join(ctx, cfg, region, repair)
		if err != nil {
			report.Unreachable = append(report.Unreachable, Unreachable{region, err.Error()})
			continue
		}
		defer m.close()
		members = append(members, m)
	}
	for {
		err := report.compare(ctx, members, repair)
		lost := slices.IndexFunc(members, func(m member) bool { return m.Conn.IsClosed() })
		if err == nil || lost < 0 || ctx.Err() != nil {
			return report, err
		}
		report.Unreachable = append(report.Unreachable, Unreachable{members[lost].Reader.Identity().Region, "its connection was lost: " + err.Error()})
		members = slices.Delete(members, lost, lost+1)
	}
}

func (r *Report) compare(ctx context.Context, members []member, repair bool) error {
	for i := 1; repair && i < len(members); i++ {
		_, err := Compare(ctx, members[0].Side, members[i].Side, nil, func(keys []keytable.Key) error {
			r.Repaired += len(keys)
			return exchange(ctx, members, keys)
		})
		if err != nil {
			return err
		}
	}
	r.Pairs, r.Equal = r.Pairs[:0], len(r.Unreachable) == 0
	for i := 1; i < len(members); i++ {
		pair, err := comparePair(ctx, members[0].Side, members[i].Side)
		if err != nil {
			return err
		}
		r.Pairs, r.Equal = append(r.Pairs, pair), r.Equal && pair.Differing == 0
	}
	return nil
}

// join can compare a region of an earlier release, but not repair it: a merge needs this release's schema.
func join(ctx context.Context, cfg *config.Config, region string, repair bool) (m member, err error) {
	pool, err := db.Connect(ctx, cfg.Regions[region].Database)
	if err != nil {
		return m, err
	}
	if !repair {
		m.Reader, err = merge.NewReader(ctx, pool, region)
	} else if m.store, err = merge.Open(ctx, pool, merge.Options{Region: region, AsAdopted: true, Lease: cfg.Lease}); err == nil {
		m.Reader = m.store.Reader
	}
	var pooled *pgxpool.Conn
	if err == nil {
		pooled, err = pool.Acquire(ctx)
	}
	if err != nil {
		pool.Close()
		return m, err
	}
	m.Conn, m.close = pooled.Conn(), func() { pooled.Release(); pool.Close() }
	return m, nil
}

// Pull merges one side's records of some keys into a store, over conn.
func Pull(ctx context.Context, from Side, into *merge.Store, conn *pgx.Conn, keys []keytable.Key) error {
	keys, err := from.holdable(ctx, keys)
	if err != nil {
		return err
	}
	return from.Reader.ReadInto(ctx, from.Conn, keys, func(batch *merge.Batch, _ keytable.Key) error {
		return into.Apply(ctx, conn, batch, nil)
	})
}

func exchange(ctx context.Context, members []member, keys []keytable.Key) error {
	for _, from := range members {
		for _, to := range members {
			if from.store == to.store {
				continue
			}
			if err := Pull(ctx, from.Side, to.store, to.Conn, keys); err != nil {
				return err
			}
		}
	}
	return nil
}

func comparePair(ctx context.Context, a, b Side) (Pair, error) {
	pair := Pair{Regions: [2]string{a.Reader.Identity().Region, b.Reader.Identity().Region}, Examples: []Difference{}}
	var err error
	pair.Compared, err = Compare(ctx, a, b, nil, func(keys []keytable.Key) error {
		pair.Differing += len(keys)
		for _, key := range keys[:min(len(keys), examples-len(pair.Examples))] {
			ours, err := a.read(ctx, key)
			if err != nil {
				return err
			}
			theirs, err := b.read(ctx, key)
			if err != nil {
				return err
			}
			pair.Examples = append(pair.Examples, Difference{key.Parts(), describe(ours, theirs, pair.Regions, a.Reader.Table().Mapping.Local)})
		}
		return nil
	})
	return pair, err
}

func describe(a, b merge.Record, regions [2]string, local []string) string {
	switch {
	case a.Shown == nil && b.Shown == nil:
	case a.Shown == nil:
		return "missing in " + regions[0]
	case b.Shown == nil:
		return "missing in " + regions[1]
	case a.Shown.ID() != b.Shown.ID():
		return fmt.Sprintf("%s shows an execution of %s, and %s one of %s", regions[0], a.Shown.Origin, regions[1], b.Shown.Origin)
	default:
		var columns []string
		for i, name := range a.Shown.Row.Columns {
			ours := a.Shown.Row.Values[i]
			theirs, found := b.Shown.Row.Get(name)
			if found && !slices.Contains(local, name) && (!bytes.Equal(ours, theirs) || (ours == nil) != (theirs == nil)) {
				columns = append(columns, name)
			}
		}
		if len(columns) > 0 {
			return fmt.Sprintf("columns %q differ", columns)
		}
	}
	return "the stamps or the hidden executions differ"
}

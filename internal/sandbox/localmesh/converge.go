package localmesh

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// CatchUp waits until each of the regions, by default all, has applied what
// the others had committed at the time of the call.
func (m *Mesh) CatchUp(ctx context.Context, regions ...*Region) error {
	regions = m.allUnless(regions)
	// Every server runs on this machine's clock.
	start := time.Now()
	for _, region := range regions {
		if err := region.hear(ctx, start, regions); err != nil {
			return err
		}
	}
	return nil
}

// Hear waits until the region has applied what the peers had committed at the time of the call.
func (r *Region) Hear(ctx context.Context, peers ...*Region) error {
	return r.hear(ctx, time.Now(), peers)
}

func (r *Region) hear(ctx context.Context, since time.Time, peers []*Region) error {
	for _, peer := range peers {
		if peer == r {
			continue
		}
		err := wait.Until(ctx, func() error {
			return r.observer.QueryRow(ctx, "SELECT FROM idemesh.peers WHERE region = $1 AND caught_up_at > $2 AND resync IS NULL", peer.Name, since).Scan()
		})
		if err != nil {
			return fmt.Errorf("%s has not caught up with %s: %w", r.Name, peer.Name, err)
		}
	}
	return nil
}

// Converge is CatchUp, and then waits until the regions' tables are equal.
func (m *Mesh) Converge(ctx context.Context, regions ...*Region) error {
	if err := m.CatchUp(ctx, regions...); err != nil {
		return err
	}
	return wait.Until(ctx, func() error { return m.Compare(ctx, regions...) })
}

// Compare returns an error unless the regions show the same unexpired rows, in
// the application's columns that all of them have and that are not local.
func (m *Mesh) Compare(ctx context.Context, regions ...*Region) error {
	regions = m.allUnless(regions)
	tables, err := keytable.ReadIdentities(ctx, regions[0].observer)
	for _, table := range tables {
		err = errors.Join(err, table.Mapping.Blame(compare(ctx, table.Mapping.Label(), regions)))
	}
	return err
}

func compare(ctx context.Context, label string, regions []*Region) error {
	queries, err := rowQueries(ctx, label, regions)
	if err != nil {
		return err
	}
	digests := make([]string, len(regions))
	for i, region := range regions {
		digest := "SELECT format('%s rows (hash %s)', count(*), sum(hashtextextended(image, 0))) FROM (" + queries[i] + ") rows"
		if err := region.observer.QueryRow(ctx, digest).Scan(&digests[i]); err != nil {
			return err
		}
		if digests[i] != digests[0] {
			return fmt.Errorf("%s has %s and %s has %s%s", regions[0].Name, digests[0], region.Name, digests[i],
				firstDifference(regions[0].sample(ctx, queries[0]), region.sample(ctx, queries[i])))
		}
	}
	return nil
}

// rowQueries returns for each region a query that prints its rows comparably.
func rowQueries(ctx context.Context, label string, regions []*Region) ([]string, error) {
	var common []string
	sources := make([]string, len(regions))
	for i, region := range regions {
		all, err := keytable.ReadIdentities(ctx, region.observer)
		identity, adopted := all.Of(label)
		if !adopted {
			return nil, errors.Join(fmt.Errorf("%s has not adopted the table", region.Name), err)
		}
		t, err := keytable.Inspect(ctx, region.observer, identity.Mapping)
		if err != nil {
			return nil, err
		}
		var own []string
		for _, column := range t.Columns {
			if !slices.Contains(t.Mapping.Local, column.Name) && (i == 0 || slices.Contains(common, column.Name)) {
				own = append(own, column.Name)
			}
		}
		common = own
		sources[i] = fmt.Sprintf("%s t WHERE %s > %d", t.SQLName, t.ExpirySQL("t", keytable.NowSQL), time.Now().UnixMicro())
	}
	for i, source := range sources {
		sources[i] = fmt.Sprintf(`SELECT ROW(%s)::text COLLATE "C" AS image FROM %s`, keytable.QuoteAll("t", common), source)
	}
	return sources, nil
}

// sample returns enough rows to explain a difference between small tables.
func (r *Region) sample(ctx context.Context, query string) []string {
	rows, _ := r.observer.Query(ctx, "SELECT left(image, 500) FROM ("+query+" LIMIT 1000) rows ORDER BY 1")
	images, _ := pgx.CollectRows(rows, pgx.RowTo[string])
	if len(images) == 1000 {
		return nil
	}
	return append(images, "no further row")
}

func firstDifference(ours, theirs []string) string {
	for i := range min(len(ours), len(theirs)) {
		if ours[i] != theirs[i] {
			return fmt.Sprintf("; the first difference is\n%s\n%s", ours[i], theirs[i])
		}
	}
	return ""
}

func (m *Mesh) allUnless(chosen []*Region) []*Region {
	if len(chosen) == 0 {
		return m.Regions
	}
	return chosen
}

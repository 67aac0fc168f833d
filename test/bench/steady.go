package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/internal/link"
	"github.com/idemesh/idemesh/internal/localmesh"
)

func (b *bench) latency(ctx context.Context) error {
	all, err := contenders(ctx)
	if err != nil {
		return err
	}
	median, tail := series{}, series{}
	err = b.alternate(all, func(contender string) error {
		return b.withPair(ctx, contender, func(p *pair) error {
			if _, err := p.startAndDrain(ctx, 2000); err != nil {
				return err
			}
			delays, err := p.timeArrivals(ctx, b.span)
			if err != nil {
				return err
			}
			median.add(contender, quantile(delays, 0.5))
			tail.add(contender, quantile(delays, 0.99))
			return errors.Join(p.catchUp(ctx), p.checkEqual(ctx))
		})
	})
	if err != nil {
		return err
	}
	median.print("Commit to visible at 1,000 keys a second, median", "ms", all...)
	tail.print("Commit to visible at 1,000 keys a second, p99", "ms", all...)
	b.atMost("ms over native's p99", tail.median(idemesh)-tail.median(native), 10, 0)
	return nil
}

// timeArrivals returns, for every fourth key, the milliseconds until its
// completion shows in the target, which is asked about once a millisecond.
func (p *pair) timeArrivals(ctx context.Context, span time.Duration) (delays []float64, err error) {
	app, err := newApplication(ctx, p.source)
	if err != nil {
		return nil, err
	}
	defer app.Close()
	watcher, err := pgx.Connect(ctx, applicationURL(p.target))
	if err != nil {
		return nil, err
	}
	defer watcher.Close(ctx)

	var mu sync.Mutex
	committed, writing := map[string]time.Time{}, true
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error {
		defer func() { mu.Lock(); writing = false; mu.Unlock() }()
		return atRate(ctx, 1000, span, func(ctx context.Context, n int) error {
			key, err := app.handle(ctx)
			if now := time.Now(); n%4 == 0 {
				mu.Lock()
				defer mu.Unlock()
				committed[key] = now
			}
			return err
		})
	})
	tasks.Go(func() error {
		for ; ; time.Sleep(500 * time.Microsecond) {
			mu.Lock()
			awaited, more := slices.Collect(maps.Keys(committed)), writing
			mu.Unlock()
			if len(awaited) == 0 && !more {
				return nil
			} else if len(awaited) == 0 {
				continue
			}
			rows, _ := watcher.Query(ctx, `SELECT k FROM unnest($1::text[]) k
				WHERE (SELECT state FROM idempotency_keys WHERE (tenant_id, scope, key) = ('tenant', 'payments', k)) = 'completed'`, awaited)
			arrived, err := pgx.CollectRows(rows, pgx.RowTo[string])
			if err != nil {
				return err
			}
			mu.Lock()
			for _, key := range arrived {
				delays = append(delays, milliseconds(time.Since(committed[key])))
				delete(committed, key)
			}
			mu.Unlock()
		}
	})
	err = tasks.Wait()
	return delays, err
}

func (b *bench) trigger(ctx context.Context) error {
	const bare, stamped = "bare table", "with the trigger"
	rate, logged := series{}, series{}
	err := b.alternate([]string{bare, stamped}, func(variant string) (err error) {
		m, err := b.newMesh(ctx, 1, tableDDL, direct, nil)
		if err != nil {
			return err
		}
		defer func() { err = errors.Join(err, m.Close()) }()
		region := m.Regions[0]
		if variant == stamped {
			err = region.Migrate(ctx)
		}
		app, failure := newApplication(ctx, region.DB)
		before, failure2 := logPosition(ctx, region)
		if err = errors.Join(err, failure, failure2); err != nil {
			return err
		}
		defer app.Close()
		perSecond, err := flatOut(ctx, 4, b.span, func(ctx context.Context) error {
			_, err := app.handle(ctx)
			return err
		})
		after, failure := logPosition(ctx, region)
		rate.add(variant, perSecond)
		logged.add(variant, (after-before)/(perSecond*b.span.Seconds()))
		return errors.Join(err, failure)
	})
	if err != nil {
		return err
	}
	logged.print("Log written for each key", "bytes", bare, stamped)
	rate.print("The application's write rate, four clients", "keys/s", bare, stamped)
	b.atLeast("times the bare table's rate", rate.median(stamped)/rate.median(bare), 0.75, 0.9)
	return nil
}

func logPosition(ctx context.Context, r *localmesh.Region) (float64, error) {
	return value[float64](ctx, r.DB, "SELECT (pg_current_wal_insert_lsn() - '0/0')::float8")
}

// costByRegions measures one region while the mesh as a whole takes 300 keys a second.
func (b *bench) costByRegions(ctx context.Context) error {
	const perSecond = 300
	sizes := map[string]int{"2 regions": 2, "3 regions": 3, "5 regions": 5}
	variants := slices.Sorted(maps.Keys(sizes))
	processor, received, logged := series{}, series{}, series{}
	err := b.alternate(variants, func(variant string) (err error) {
		m, err := b.newMesh(ctx, sizes[variant], tableDDL, proxied, nil)
		if err != nil {
			return err
		}
		defer func() { err = errors.Join(err, m.Close()) }()
		if err := m.Start(ctx); err != nil {
			return err
		}
		apps := make([]application, len(m.Regions))
		for i, r := range m.Regions {
			if apps[i], err = newApplication(ctx, r.DB); err != nil {
				return err
			}
			defer apps[i].Close()
		}
		before, err := usageOf(ctx, m)
		err = errors.Join(err, atRate(ctx, perSecond, b.span, func(ctx context.Context, n int) error {
			_, err := apps[n%len(apps)].handle(ctx)
			return err
		}), m.Converge(ctx))
		after, failure := usageOf(ctx, m)
		keys := perSecond * b.span.Seconds()
		processor.add(variant, 100*(after.processor-before.processor).Seconds()/b.span.Seconds())
		received.add(variant, (after.received-before.received)/keys)
		logged.add(variant, (after.logged-before.logged)/keys)
		return errors.Join(err, failure)
	})
	if err != nil {
		return err
	}
	title := fmt.Sprintf("One region, while the mesh takes %d keys a second: ", perSecond)
	processor.print(title+"its agent", "% of a core", variants...)
	received.print(title+"received for each key", "bytes", variants...)
	logged.print(title+"log written for each key", "bytes", variants...)
	return nil
}

type usage struct {
	processor        time.Duration
	received, logged float64
}

// usageOf reads the first region's counters.
func usageOf(ctx context.Context, m *localmesh.Mesh) (u usage, err error) {
	r := m.Regions[0]
	for _, peer := range m.Regions[1:] {
		u.received += float64(m.Path(r, peer).Database.Bytes(link.ToClient))
	}
	if u.processor, err = processorTime(r); err == nil {
		u.logged, err = logPosition(ctx, r)
	}
	return u, err
}

package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh"
	"github.com/idemesh/idemesh/internal/sandbox/loopback"
)

func (b *bench) latency(ctx context.Context) error {
	all, err := contenders(ctx)
	if err != nil {
		return err
	}
	// The first shows the delay while the processors have time to spare.
	rates := []int{250, 1000}
	median, tail := []series{{}, {}}, []series{{}, {}}
	err = b.alternate(all, func(contender string) error {
		return b.withPair(ctx, contender, func(p *pair) error {
			if _, err := p.startAndDrain(ctx, 2000); err != nil {
				return err
			}
			for i, perSecond := range rates {
				delays, err := p.timeArrivals(ctx, perSecond, b.span)
				if err != nil {
					return err
				}
				median[i].add(contender, quantile(delays, 0.5))
				tail[i].add(contender, quantile(delays, 0.99))
			}
			return errors.Join(p.catchUp(ctx), p.checkEqual(ctx))
		})
	})
	if err != nil {
		return err
	}
	for i, perSecond := range rates {
		title := fmt.Sprintf("Commit to visible at %d keys a second, ", perSecond)
		median[i].print(title+"median", "ms", all...)
		tail[i].print(title+"p99", "ms", all...)
	}
	b.atMost("ms over native's median at 250", median[0].median(idemesh)-median[0].median(native), 1, 0)
	b.atMost("ms over native's p99 at 1000", tail[1].median(idemesh)-tail[1].median(native), 10, 0)
	return nil
}

// watchedPerSecond is low because asking about every key would take a large part of a core.
const watchedPerSecond = 50

// warmUp is not timed: the load's connections open during it.
const warmUp = time.Second

// timeArrivals returns, for a sample of keys, the milliseconds until each one's
// completion shows in the target, which is asked about once a millisecond.
func (p *pair) timeArrivals(ctx context.Context, perSecond int, span time.Duration) (delays []float64, err error) {
	app, err := newApplication(ctx, p.source)
	if err != nil {
		return nil, err
	}
	defer app.Close()
	watcher, err := pgx.Connect(ctx, applicationURL(p.target)+"&plan_cache_mode=force_generic_plan")
	if err != nil {
		return nil, err
	}
	defer watcher.Close(ctx)

	type commit struct {
		key string
		at  time.Time
	}
	commits := make(chan commit, 1024)
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error {
		defer close(commits)
		start := time.Now()
		return atRate(ctx, perSecond, warmUp+span, func(ctx context.Context, n int) error {
			key, err := app.handle(ctx)
			if err == nil && time.Since(start) > warmUp && n%(perSecond/watchedPerSecond) == 0 {
				commits <- commit{key, time.Now()}
			}
			return err
		})
	})
	tasks.Go(func() (err error) {
		for c := range commits {
			for arrived := false; err == nil; time.Sleep(500 * time.Microsecond) {
				err = watcher.QueryRow(ctx, `SELECT EXISTS (SELECT FROM idempotency_keys
					WHERE (tenant_id, scope, key) = ('tenant', 'payments', $1::text) AND state = 'completed')`, c.key).Scan(&arrived)
				if arrived {
					delays = append(delays, milliseconds(time.Since(c.at)))
					break
				}
			}
		}
		return err
	})
	err = tasks.Wait()
	return delays, err
}

// writeRate keeps both servers up and takes turns in short stretches, since a shared machine's speed drifts within seconds.
func (b *bench) writeRate(ctx context.Context) (err error) {
	const bare, captured, turns = "bare table", "with an agent", 16
	regions, apps := map[string]*localmesh.Region{}, map[string]application{}
	variants := []string{bare, captured}
	for _, variant := range variants {
		var m *localmesh.Mesh
		if m, err = b.newMesh(ctx, 1, tableDDL, direct, nil); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, m.Close()) }()
		regions[variant] = m.Regions[0]
		if apps[variant], err = newApplication(ctx, m.Regions[0].DB); err != nil {
			return err
		}
		defer apps[variant].Close()
	}
	if err := errors.Join(regions[captured].Migrate(ctx), regions[captured].Start(ctx)); err != nil {
		return err
	}
	rate, logged := series{}, series{}
	for range b.rounds {
		rates, bytes := series{}, series{}
		for turn := range 2 * turns {
			variant := variants[turn%2]
			perSecond, perKey, err := writeFlatOut(ctx, regions[variant], apps[variant], b.span/turns)
			if err != nil {
				return err
			}
			rates.add(variant, perSecond)
			bytes.add(variant, perKey)
		}
		for _, variant := range variants {
			rate.add(variant, rates.median(variant))
			logged.add(variant, bytes.median(variant))
		}
	}
	logged.print("Log written for each key", "bytes", variants...)
	rate.print("The application's write rate, four clients", "keys/s", variants...)
	b.atLeast("times the bare table's rate", rate.median(captured)/rate.median(bare), 0.75, 0.9)
	return nil
}

func writeFlatOut(ctx context.Context, r *localmesh.Region, app application, span time.Duration) (perSecond, loggedPerKey float64, err error) {
	before, err := logPosition(ctx, r)
	if err != nil {
		return 0, 0, err
	}
	perSecond, err = flatOut(ctx, 4, span, func(ctx context.Context) error {
		_, err := app.handle(ctx)
		return err
	})
	after, failure := logPosition(ctx, r)
	return perSecond, (after - before) / (perSecond * span.Seconds()), errors.Join(err, failure)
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
		u.received += float64(m.Path(r, peer).Feed.Bytes(loopback.ToClient))
	}
	u.processor = processorTime(r.Process())
	u.logged, err = logPosition(ctx, r)
	return u, err
}

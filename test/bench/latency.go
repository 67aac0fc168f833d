package main

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"
)

// medianLatency shows the delay while the processors have time to spare.
func (b *bench) medianLatency(ctx context.Context) error {
	median, _, err := b.latencies(ctx, 250, b.span/2)
	if err != nil {
		return err
	}
	b.judgeBuilds("commit to visible at 250 a second, ms over native's median", atMost(2, 1), median.overNative)
	return nil
}

func (b *bench) tailLatency(ctx context.Context) error {
	_, tail, err := b.latencies(ctx, 1000, b.span)
	if err != nil {
		return err
	}
	b.judgeBuilds("commit to visible at 1,000 a second, ms over native's p99", atMost(10, 3), tail.overNative)
	return nil
}

func (f *figure) overNative(contender string) float64 {
	return f.median(contender) - f.median(native.name)
}

func (b *bench) latencies(ctx context.Context, perSecond int, span time.Duration) (median, tail *figure, err error) {
	title := fmt.Sprintf("Commit to visible at %d keys a second, ", perSecond)
	median, tail = b.figure(title+"median", "ms"), b.figure(title+"p99", "ms")
	err = b.onPairs(ctx, b.contenders, func(p *pair) error {
		delays, err := p.timeArrivals(ctx, perSecond, func() error { time.Sleep(span); return nil })
		if err != nil {
			return err
		}
		median.record(p.name, quantile(delays, 0.5))
		tail.record(p.name, quantile(delays, 0.99))
		return errors.Join(p.catchUp(ctx), p.checkEqual(ctx))
	})
	return median, tail, err
}

// watchedPerSecond is low because asking about every key would take a large part of a core.
const watchedPerSecond = 50

// warmUp is not timed: the load's connections open during it.
const warmUp = time.Second

// timeArrivals writes keys at a rate for as long as meanwhile runs. It returns, for a
// sample of them, the milliseconds until each one's completion showed in the target.
func (p *pair) timeArrivals(ctx context.Context, perSecond int, meanwhile func() error) (delays []float64, err error) {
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
	commits := make(chan commit, int(patience.Seconds())*watchedPerSecond)
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	tasks, ctx := errgroup.WithContext(ctx)
	writing, stopWriting := context.WithCancel(ctx)
	timedFrom := time.Now().Add(warmUp)
	tasks.Go(func() error {
		defer stopWriting()
		time.Sleep(warmUp)
		return meanwhile()
	})
	tasks.Go(func() error {
		defer close(commits)
		return atRate(writing, perSecond, patience, func(_ context.Context, n int) error {
			key, err := app.handle(ctx)
			if err == nil && n%(perSecond/watchedPerSecond) == 0 {
				commits <- commit{key, time.Now()}
			}
			return err
		})
	})
	tasks.Go(func() error {
		for c := range commits {
			if err := awaitKey(ctx, watcher, c.key, c.at); err != nil {
				return err
			}
			if c.at.After(timedFrom) {
				delays = append(delays, milliseconds(time.Since(c.at)))
			}
		}
		return nil
	})
	err = tasks.Wait()
	return delays, err
}

// awaitKey notices a key 0.2 ms late, or a tenth of its delay if that is more.
func awaitKey(ctx context.Context, watcher *pgx.Conn, key string, committed time.Time) error {
	for {
		var arrived bool
		err := watcher.QueryRow(ctx, `SELECT EXISTS (SELECT FROM idempotency_keys
			WHERE (tenant_id, scope, key) = ('tenant', 'payments', $1::text) AND state = 'completed')`, key).Scan(&arrived)
		if err != nil || arrived {
			return err
		}
		nap(max(200*time.Microsecond, time.Since(committed)/10))
	}
}

// nap is a time.Sleep that can be shorter than a millisecond.
func nap(d time.Duration) {
	if d >= time.Millisecond {
		time.Sleep(d)
		return
	}
	timeout := syscall.NsecToTimeval(int64(d))
	syscall.Select(0, nil, nil, nil, &timeout) //nolint:errcheck // Waking early only means asking again.
}

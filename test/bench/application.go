package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
)

// writeRate keeps all pairs up and takes turns in short stretches, since a shared machine's speed drifts within seconds.
func (b *bench) writeRate(ctx context.Context) (err error) {
	const turns = 12
	pairs, apps := make([]*pair, len(b.contenders)), make([]application, len(b.contenders))
	for i, c := range b.contenders {
		if pairs[i], err = c.newPair(ctx); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, pairs[i].close()) }()
		if err := pairs[i].start(ctx); err != nil {
			return err
		}
		if apps[i], err = newApplication(ctx, pairs[i].source); err != nil {
			return err
		}
		defer apps[i].Close()
	}
	rate := b.figure("One client's writes, with replication running", "keys/s")
	for range b.rounds {
		rates := series{}
		for turn := range turns * len(pairs) {
			i := turn % len(pairs)
			perSecond, err := flatOut(ctx, 1, b.span/16, func(ctx context.Context) error {
				_, err := apps[i].handle(ctx)
				return err
			})
			// What is left to replicate must not fall into another's turn.
			if err := errors.Join(err, pairs[i].catchUp(ctx)); err != nil {
				return err
			}
			rates.add(pairs[i].name, perSecond)
		}
		for _, p := range pairs {
			rate.record(p.name, rates.median(p.name))
			if err := p.checkEqual(ctx); err != nil {
				return err
			}
		}
	}
	b.summarize()
	b.judgeBuilds("write rate, times native's", atLeast(0.9, 1), rate.over(native.name))
	return nil
}

// purge deletes rows that were alive when they were written, and whose expiry every region has since heard past.
func (b *bench) purge(ctx context.Context) error {
	rows := b.tableRows / 10
	return b.timeDeletion(ctx, fmt.Sprintf("purge of %d expired rows", rows), "expires_at < now()", func(p *pair) error {
		if !p.isMesh() {
			return fill(ctx, p.source, rows, 0)
		}
		// That is about as long as it takes to write and replicate them.
		life := time.Duration(rows) * 80 * time.Microsecond
		expired := time.After(life)
		if err := fill(ctx, p.source, rows, life); err != nil {
			return err
		}
		<-expired
		// The second exchange tells each region that the other has heard it.
		return errors.Join(p.mesh.CatchUp(ctx), p.mesh.CatchUp(ctx))
	})
}

// deleteEarly has fewer rows than purge, since the last release takes long over each.
func (b *bench) deleteEarly(ctx context.Context) error {
	rows := b.tableRows / 50
	return b.timeDeletion(ctx, fmt.Sprintf("deletion of %d unexpired rows", rows), "scope = 'filled'", func(p *pair) error {
		if err := fill(ctx, p.source, rows, day); err != nil {
			return err
		}
		p.settled = "NOT EXISTS (SELECT FROM idempotency_keys WHERE (tenant_id, scope) = ('tenant', 'filled'))"
		return nil
	})
}

// timeDeletion times one DELETE of the rows that prepare writes. Other keys are timed until replication has got past it.
func (b *bench) timeDeletion(ctx context.Context, what, where string, prepare func(*pair) error) error {
	took := b.figure("The application's "+what, "ms")
	delay := b.figure("The longest that another key took to show meanwhile", "ms")
	err := b.onPairs(ctx, append(slices.Clone(b.contenders), bare), func(p *pair) error {
		if err := prepare(p); err != nil {
			return err
		}
		if err := errors.Join(p.catchUp(ctx), quiesce(ctx, p.source, p.target)); err != nil {
			return err
		}
		conn, err := pgx.Connect(ctx, p.source.URL(pgserver.App))
		if err != nil {
			return err
		}
		defer conn.Close(ctx)
		delays, err := p.timeArrivals(ctx, watchedPerSecond, func() error {
			start := time.Now()
			if _, err := conn.Exec(ctx, "DELETE FROM idempotency_keys WHERE "+where); err != nil {
				return err
			}
			took.record(p.name, milliseconds(time.Since(start)))
			if err := p.catchUp(ctx); err != nil {
				return err
			}
			if p.settled != "" {
				if err := await(ctx, p.target, p.settled); err != nil {
					return err
				}
			}
			// A replicator may have put some of the work off.
			time.Sleep(b.span / 8)
			return nil
		})
		if err != nil {
			return err
		}
		delay.record(p.name, quantile(delays, 1))
		left, err := value[int](ctx, p.source, "SELECT count(*) FROM idempotency_keys WHERE scope = 'filled'")
		if err == nil && left > 0 {
			return fmt.Errorf("%d of the rows are still there", left)
		}
		return err
	})
	if err != nil {
		return err
	}
	slo := milliseconds(config.Default().LagSLO)
	b.judgeBuilds(what+", times the bare table's time", atMost(1.3, 1), took.over(bare.name))
	b.judgeBuilds(what+", ms for another key at worst", atMost(slo, slo), delay.median)
	return nil
}

package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/idemesh/idemesh/internal/mesh/verify"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
)

// used returns the processor time of both servers, and of any agents, while work runs.
func (p *pair) used(work func() error) (time.Duration, error) {
	processes := append(p.agents(), p.source.Server.Process(), p.target.Server.Process())
	before := processorTime(processes...)
	err := work()
	if before == 0 {
		return 0, errors.New("this system does not report processor time in /proc")
	}
	return processorTime(processes...) - before, err
}

func (b *bench) processorForAKey(ctx context.Context) error {
	const perSecond = 1000
	variants, perKey := []string{idemesh, native}, series{}
	err := b.alternate(variants, func(contender string) error {
		return b.withPair(ctx, contender, func(p *pair) error {
			if _, err := p.startAndDrain(ctx, 2000); err != nil {
				return err
			}
			app, err := newApplication(ctx, p.source)
			if err != nil {
				return err
			}
			defer app.Close()
			load := func(span time.Duration) error {
				return errors.Join(app.handleAtRate(ctx, perSecond, span), p.catchUp(ctx))
			}
			if err := load(warmUp); err != nil {
				return err
			}
			used, err := p.used(func() error { return load(b.span) })
			perKey.add(contender, 1000*milliseconds(used)/(perSecond*b.span.Seconds()))
			return errors.Join(err, p.checkEqual(ctx))
		})
	})
	if err != nil {
		return err
	}
	perKey.print(fmt.Sprintf("Processor time of both regions for a key, at %d keys a second", perSecond), "µs", variants...)
	b.atMost("times native's", perKey.median(idemesh)/perKey.median(native), 1.3, 1)
	return nil
}

func (b *bench) atRest(ctx context.Context) error {
	return b.withPair(ctx, idemesh, func(p *pair) error {
		if _, err := p.startAndDrain(ctx, 2000); err != nil {
			return err
		}
		// Postgres plans each statement anew for its first five runs on a connection.
		time.Sleep(b.span)
		share := series{}
		for range b.rounds {
			used, err := p.used(func() error { time.Sleep(b.span); return nil })
			if err != nil {
				return err
			}
			share.add(idemesh, 100*used.Seconds()/b.span.Seconds()/2)
		}
		share.print("A region at rest: its agent and its whole server", "% of a core", idemesh)
		b.atMost("% of a core", share.median(idemesh), 2, 0.5)
		return nil
	})
}

// purge times the application's own DELETE of rows that expired an hour ago.
func (b *bench) purge(ctx context.Context) error {
	const bare, captured = "bare table", "with an agent"
	rows, variants, took := b.tableRows/10, []string{bare, captured}, series{}
	err := b.alternate(variants, func(variant string) (err error) {
		m, err := b.newMesh(ctx, 1, tableDDL, direct, nil)
		if err != nil {
			return err
		}
		defer func() { err = errors.Join(err, m.Close()) }()
		r := m.Regions[0]
		if variant == captured {
			err = m.Start(ctx)
		}
		err = errors.Join(err,
			r.DB.Exec(ctx, pgserver.Owner, "ALTER TABLE idempotency_keys ALTER expires_at SET DEFAULT now() - interval '1 hour'"),
			fill(ctx, r.DB, rows), quiesce(ctx, r.DB))
		start := time.Now()
		err = errors.Join(err, r.DB.Exec(ctx, pgserver.App, "DELETE FROM idempotency_keys WHERE expires_at < now()"))
		took.add(variant, milliseconds(time.Since(start)))
		return errors.Join(err, await(ctx, r.DB, "NOT EXISTS (SELECT FROM idempotency_keys)"))
	})
	if err != nil {
		return err
	}
	took.print(fmt.Sprintf("The application's purge of %d expired rows", rows), "ms", variants...)
	b.atMost("times the bare table's time", took.median(captured)/took.median(bare), 4, 2)
	return nil
}

// verification times the comparison that each agent makes in the background, of copies that differ by one lost row.
func (b *bench) verification(ctx context.Context) (err error) {
	p, err := b.newMeshPair(ctx, direct)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, p.close()) }()
	if err := fill(ctx, p.source, b.tableRows); err != nil {
		return err
	}
	if _, err := p.firstCopy(ctx); err != nil {
		return err
	}
	compare := func(want int) error {
		report, err := verify.Mesh(ctx, p.from.Config, false)
		if err != nil {
			return err
		}
		if len(report.Pairs) != 1 || report.Pairs[0].Differing != want {
			return fmt.Errorf("found %+v, not %d keys that differ", report, want)
		}
		return nil
	}
	seconds, processor, share := series{}, series{}, series{}
	for range b.rounds {
		start := time.Now()
		used, err := p.used(func() error { return compare(0) })
		if err != nil {
			return err
		}
		took := time.Since(start)
		seconds.add(idemesh, took.Seconds())
		processor.add(idemesh, used.Seconds())
		// A region serves its own comparison and its peer's, so it pays for both sides of one.
		share.add(idemesh, 100*used.Seconds()/(took*(1+verify.RestFactor)).Seconds())
	}
	const lose = `WITH lost AS (DELETE FROM idempotency_keys WHERE key = (SELECT min(key) FROM idempotency_keys) RETURNING ARRAY[tenant_id, scope, key] AS parts)
		DELETE FROM idemesh.ledger WHERE key_hash = (SELECT idemesh.key_hash(parts) FROM lost)`
	if err := errors.Join(p.target.Exec(ctx, pgserver.Owner, lose), compare(1)); err != nil {
		return err
	}
	seconds.print(fmt.Sprintf("Comparing %d equal rows", b.tableRows), "s", idemesh)
	processor.print("Its processor time in both regions", "s", idemesh)
	share.print("That and the rest that the agent takes after it", "% of a core", idemesh)
	b.atMost("% of a core", share.median(idemesh), 2, 0)
	return nil
}

package main

import (
	"context"
	"errors"
	"fmt"
	"time"
)

const conflicted = "idemesh, 10% in conflict"

func (b *bench) drainIntoEmpty(ctx context.Context) error {
	all, err := contenders(ctx)
	if err != nil {
		return err
	}
	all = append(all, conflicted)
	seconds := series{}
	err = b.alternate(all, func(contender string) error {
		if contender == conflicted {
			took, err := b.drainWithConflicts(ctx)
			seconds.add(contender, took.Seconds())
			return err
		}
		return b.withPair(ctx, contender, func(p *pair) error {
			took, err := p.startAndDrain(ctx, b.backlog)
			seconds.add(contender, took.Seconds())
			return err
		})
	})
	if err != nil {
		return err
	}
	seconds.print(fmt.Sprintf("Draining %d keys into an empty table", b.backlog), "s", all...)
	b.atLeast("times the faster peer's rate", seconds.fastestPeer()/seconds.median(idemesh), 2, 3)
	b.atLeast("with conflicts, times the rate without", seconds.median(idemesh)/seconds.median(conflicted), 0.7, 0.9)
	return nil
}

func (p *pair) startAndDrain(ctx context.Context, keys int) (time.Duration, error) {
	if _, err := p.firstCopy(ctx); err != nil {
		return 0, err
	}
	return p.drain(ctx, func() error { return writeKeys(ctx, p.source, 1, keys, 1) })
}

// drainWithConflicts has the target run every tenth key too: half of them before the source, and half after.
func (b *bench) drainWithConflicts(ctx context.Context) (took time.Duration, err error) {
	p, err := b.newMeshPair(ctx, direct)
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, p.close()) }()
	if _, err := p.firstCopy(ctx); err != nil {
		return 0, err
	}
	// The target's own runs wait in its WAL. So the drain includes their capture, and their merge in the source.
	p.settle = func(ctx context.Context) error {
		const merged = "NOT EXISTS (SELECT FROM idemesh.ledger WHERE waits IS NOT NULL)"
		owed := fmt.Sprintf("(SELECT count(*) FROM idemesh.compensations WHERE kind = 'duplicate') = %d", (b.backlog+10)/20)
		return errors.Join(await(ctx, p.target, owed), p.from.Hear(ctx, p.to), await(ctx, p.target, merged), await(ctx, p.source, merged))
	}
	return p.drain(ctx, func() error {
		return errors.Join(writeKeys(ctx, p.target, 10, b.backlog, 20), writeKeys(ctx, p.source, 1, b.backlog, 1), writeKeys(ctx, p.target, 20, b.backlog, 20))
	})
}

func (b *bench) copyThenDrain(ctx context.Context) error {
	all, err := contenders(ctx)
	if err != nil {
		return err
	}
	copying, draining := series{}, series{}
	err = b.alternate(all, func(contender string) error {
		return b.withPair(ctx, contender, func(p *pair) error {
			if err := fill(ctx, p.source, b.tableRows); err != nil {
				return err
			}
			took, err := p.firstCopy(ctx)
			if copying.add(contender, took.Seconds()); err != nil {
				return err
			}
			took, err = p.drain(ctx, func() error { return writeKeys(ctx, p.source, 1, b.backlog, 1) })
			draining.add(contender, took.Seconds())
			return err
		})
	})
	if err != nil {
		return err
	}
	copying.print(fmt.Sprintf("First copy of %d rows", b.tableRows), "s", all...)
	b.atLeast("times native's rate", copying.median(native)/copying.median(idemesh), 0.7, 1)
	draining.print(fmt.Sprintf("Draining %d keys into a table of %d rows", b.backlog, b.tableRows), "s", all...)
	b.atLeast("times the faster peer's rate", draining.fastestPeer()/draining.median(idemesh), 1.5, 3)
	return nil
}

// drainMesh measures one drain by idemesh, and its agent's memory.
func (b *bench) drainMesh(ctx context.Context, keys int, through wiring, roundTrip time.Duration) (took time.Duration, peak float64, err error) {
	p, err := b.newMeshPair(ctx, through)
	if err != nil {
		return 0, 0, err
	}
	p.mesh.Delay(roundTrip / 2)
	if took, err = p.startAndDrain(ctx, keys); err == nil {
		peak, err = megabytes(p.to.Process(), "VmHWM")
	}
	return took, peak, errors.Join(err, p.close())
}

func (b *bench) drainOverDistance(ctx context.Context) error {
	const near, far = "no delay", "80 ms round trip"
	seconds := series{}
	err := b.alternate([]string{near, far}, func(variant string) error {
		took, _, err := b.drainMesh(ctx, b.backlog, proxied, map[string]time.Duration{far: 80 * time.Millisecond}[variant])
		seconds.add(variant, took.Seconds())
		return err
	})
	if err != nil {
		return err
	}
	seconds.print(fmt.Sprintf("Draining %d keys through a proxy", b.backlog), "s", near, far)
	b.atLeast("times the rate with no delay", seconds.median(near)/seconds.median(far), 0.7, 0.9)
	return nil
}

func (b *bench) drainTenfold(ctx context.Context) error {
	small, large := fmt.Sprint(b.backlog, " keys"), fmt.Sprint(10*b.backlog, " keys")
	seconds, memory := series{}, series{}
	err := b.alternate([]string{small, large}, func(variant string) error {
		took, peak, err := b.drainMesh(ctx, map[string]int{small: b.backlog, large: 10 * b.backlog}[variant], direct, 0)
		seconds.add(variant, took.Seconds())
		memory.add(variant, peak)
		return err
	})
	if err != nil {
		return err
	}
	memory.print("The agent's peak memory in a drain", "MB", small, large)
	b.atMost("MB", max(memory.median(small), memory.median(large)), 150, 60)
	seconds.print("The time of those drains", "s", small, large)
	b.atMost("times as long for ten times the keys", seconds.median(large)/seconds.median(small), 10, 10)
	return nil
}

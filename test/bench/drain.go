package main

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// drain returns the seconds that the receiver takes to apply some keys, which write adds while it is stopped.
// The origin's agent runs meanwhile, and has captured them all before the clock starts.
func (p *pair) drain(ctx context.Context, keys int, write func() error) (float64, error) {
	if err := p.pause(ctx); err != nil {
		return 0, err
	}
	start := time.Now()
	if err := write(); err != nil {
		return 0, err
	}
	written := time.Since(start)
	if err := p.awaitCapture(ctx); err != nil {
		return 0, err
	}
	fmt.Printf("  %s: %d keys were written after %.1f s, and ready to send after %.1f s\n", p.name, keys, written.Seconds(), time.Since(start).Seconds())
	if err := quiesce(ctx, p.source, p.target); err != nil {
		return 0, err
	}

	before, start := p.usage(), time.Now()
	if err := p.resume(ctx); err != nil {
		return 0, err
	}
	// The second key is written once the backlog is there, so it shows that the stream is live again.
	for range 2 {
		if err := p.catchUp(ctx); err != nil {
			return 0, err
		}
	}
	if p.settled != "" {
		if err := await(ctx, p.target, p.settled); err != nil {
			return 0, err
		}
	}
	took := time.Since(start)
	p.usage().since(before).print(float64(keys), "µs for a key")
	return took.Seconds(), p.checkEqual(ctx)
}

// recordDrain drains keys that were each claimed and completed in transactions of their own.
func (p *pair) recordDrain(ctx context.Context, keys int, seconds *figure) error {
	took, err := p.drain(ctx, keys, func() error { return writeKeys(ctx, p.source, 1, keys, 1) })
	if err == nil {
		seconds.record(p.name, took)
	}
	return err
}

func (b *bench) plainDrains(ctx context.Context, contenders []contender) error {
	seconds := b.figure(fmt.Sprintf("Draining %d keys", b.backlog), "s")
	err := b.onPairs(ctx, contenders, func(p *pair) error { return p.recordDrain(ctx, b.backlog, seconds) })
	if err == nil {
		b.drains = seconds
	}
	return err
}

func (b *bench) drainBacklog(ctx context.Context) error {
	if err := b.plainDrains(ctx, b.contenders); err != nil {
		return err
	}
	b.judgeBuilds("drain, times native's speed", atLeast(1.5, 3), b.drains.speedOver(native.name))
	return nil
}

func (b *bench) drainWithConflicts(ctx context.Context) error {
	if b.drains == nil {
		if err := b.plainDrains(ctx, b.meshes()); err != nil {
			return err
		}
	}
	seconds := b.figure(fmt.Sprintf("Draining %d keys, 10%% in conflict", b.backlog), "s")
	err := b.onPairs(ctx, b.meshes(), func(p *pair) error {
		p.settled = fmt.Sprintf("%s AND (SELECT count(*) FROM idemesh.compensations WHERE kind = 'duplicate') = %d", p.mergedSQL(), (b.backlog+10)/20)
		took, err := p.drain(ctx, b.backlog, func() error { return p.writeRivals(ctx, b.backlog) })
		if err == nil {
			seconds.record(p.name, took)
		}
		return err
	})
	if err != nil {
		return err
	}
	b.judgeBuilds("drain with conflicts, times its own speed without", atLeast(0.7, 0.9), b.drains.dividedBy(seconds.series))
	return nil
}

// writeRivals has the receiver run every tenth key too: half of them before the origin, and half after.
// The origin then merges those runs, as that would share the processors with the drain that is measured.
func (p *pair) writeRivals(ctx context.Context, keys int) error {
	err := errors.Join(p.from.Stop(),
		writeKeys(ctx, p.target, 10, keys, 20), writeKeys(ctx, p.source, 1, keys, 1), writeKeys(ctx, p.target, 20, keys, 20))
	if err != nil {
		return err
	}
	if !p.isLast() {
		// The receiver's agent must serve those runs, without hearing the origin's.
		path := p.mesh.Path(p.to, p.from)
		path.Cut()
		dialAt(path, "http://"+path.Agent.Addr())
		defer dialAt(path, p.from.AgentURL())
		if err := p.to.Launch(); err != nil {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if err := p.from.Start(ctx); err != nil {
		return err
	}
	return errors.Join(p.from.Hear(ctx, p.to), await(ctx, p.source, p.mergedSQL()), p.to.Stop())
}

// drainTenfold writes both backlogs in bulk, which is much quicker. A receiver gets only each key's last state anyway.
func (b *bench) drainTenfold(ctx context.Context) error {
	var seconds [2]*figure
	memory := [2]series{{}, {}}
	for i, keys := range []int{b.backlog, 10 * b.backlog} {
		seconds[i] = b.figure(fmt.Sprintf("Draining %d keys that were written in bulk", keys), "s")
		sender := b.figure("The peak memory of the origin's agent", "MB")
		reader := b.figure("The peak memory of the receiver's agent", "MB")
		err := b.onPairs(ctx, b.meshes(), func(p *pair) error {
			took, err := p.drain(ctx, keys, func() error { return fill(ctx, p.source, keys, day) })
			if err != nil {
				return err
			}
			seconds[i].record(p.name, took)
			sent, sentErr := megabytes(p.from.Process(), "VmHWM")
			read, readErr := megabytes(p.to.Process(), "VmHWM")
			sender.record(p.name, sent)
			reader.record(p.name, read)
			memory[i].add(p.name, max(sent, read))
			return errors.Join(sentErr, readErr)
		})
		if err != nil {
			return err
		}
	}
	b.judgeBuilds("ten times the backlog, times as long", atMost(11, 10), seconds[1].dividedBy(seconds[0].series))
	b.judgeBuilds("ten times the backlog, MB of the larger agent", atMost(150, 50), memory[1].median)
	return nil
}

func (b *bench) copyThenDrain(ctx context.Context) error {
	copying := b.figure(fmt.Sprintf("First copy of %d rows", b.tableRows), "s")
	draining := b.figure(fmt.Sprintf("Draining %d keys into that table", b.backlog), "s")
	err := b.alternate(b.contenders, func(c contender) (err error) {
		p, err := c.newPair(ctx)
		if err != nil {
			return err
		}
		defer func() { err = errors.Join(err, p.close()) }()
		if err := fill(ctx, p.source, b.tableRows, day); err != nil {
			return err
		}
		took, err := p.firstCopy(ctx)
		if err != nil {
			return err
		}
		copying.record(c.name, took.Seconds())
		return p.recordDrain(ctx, b.backlog, draining)
	})
	if err != nil {
		return err
	}
	b.judgeBuilds("first copy, times native's speed", atLeast(0.7, 1), copying.speedOver(native.name))
	b.judgeBuilds("drain into a full table, times native's speed", atLeast(1.5, 3), draining.speedOver(native.name))
	return nil
}

func (b *bench) drainOverDistance(ctx context.Context) error {
	const far = 80 * time.Millisecond
	seconds := map[time.Duration]*figure{}
	for _, roundTrip := range []time.Duration{0, far} {
		seconds[roundTrip] = b.figure(fmt.Sprintf("Draining %d keys through a proxy that adds %v to a round trip", b.backlog, roundTrip), "s")
		err := b.alternate([]contender{b.subject}, func(c contender) (err error) {
			p, err := c.newMeshPair(ctx, proxied)
			if err != nil {
				return err
			}
			defer func() { err = errors.Join(err, p.close()) }()
			p.mesh.Delay(roundTrip / 2)
			if err := p.start(ctx); err != nil {
				return err
			}
			return p.recordDrain(ctx, b.backlog, seconds[roundTrip])
		})
		if err != nil {
			return err
		}
	}
	b.atLeast("drain over a distance, times the speed with no delay", seconds[0].dividedBy(seconds[far].series)(b.subject.name), 0.7, 0.9)
	return nil
}

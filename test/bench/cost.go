package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/idemesh/idemesh/internal/mesh/verify"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh"
	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
)

// used returns the processor time of both servers, and of any agents, while work runs.
func (p *pair) used(work func() error) (usage, error) {
	before := p.usage()
	if before.total() == 0 {
		return nil, errors.New("this system does not report processor time in /proc")
	}
	err := work()
	return p.usage().since(before), err
}

func (b *bench) processorForAKey(ctx context.Context) error {
	const perSecond = 1000
	keys := perSecond * b.span.Seconds()
	perKey := b.figure(fmt.Sprintf("Processor time of both regions for a key, at %d keys a second", perSecond), "µs")
	err := b.onPairs(ctx, b.contenders, func(p *pair) error {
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
		if err != nil {
			return err
		}
		perKey.record(p.name, microseconds(used.total())/keys)
		used.print(keys, "µs for a key")
		return p.checkEqual(ctx)
	})
	if err != nil {
		return err
	}
	b.judgeBuilds("processor time for a key, times native's", atMost(1.6, 1.1), perKey.over(native.name))
	return nil
}

func (b *bench) atRest(ctx context.Context) error {
	share := b.figure("A region at rest: its agent and its whole server", "% of a core")
	err := b.onPairs(ctx, b.meshes(), func(p *pair) error {
		// Postgres plans each statement anew for its first five runs on a connection.
		time.Sleep(b.span * 3 / 4)
		used, err := p.used(func() error { time.Sleep(b.span); return nil })
		if err != nil {
			return err
		}
		share.record(p.name, 100*used.total().Seconds()/b.span.Seconds()/2)
		used.print(b.span.Seconds(), "µs a second")
		return nil
	})
	if err != nil {
		return err
	}
	b.judgeBuilds("a region at rest, % of a core", atMost(1.5, 0.5), share.median)
	return nil
}

// storedSQL is the size of the table and of all that idemesh keeps, with their indexes.
const storedSQL = `SELECT sum(pg_total_relation_size(c.oid))::float8 FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
	WHERE relkind = 'r' AND nspname IN ('public', 'idemesh')`

// storage measures by how much the files grow, so it counts the room that dead rows leave.
func (b *bench) storage(ctx context.Context) error {
	keys := b.backlog / 5
	sides := []*figure{b.figure("Stored for a key in its origin", "bytes"), b.figure("Stored for a key in the receiver", "bytes")}
	larger := series{}
	err := b.onPairs(ctx, append(b.meshes(), bare), func(p *pair) (err error) {
		dbs := []pgserver.Database{p.source, p.target}
		var before, grown [2]float64
		for i, db := range dbs {
			if before[i], err = value[float64](ctx, db, storedSQL); err != nil {
				return err
			}
		}
		if err := errors.Join(writeKeys(ctx, p.source, 1, keys, 1), p.catchUp(ctx), p.checkEqual(ctx), quiesce(ctx, dbs...)); err != nil {
			return err
		}
		for i, db := range dbs {
			after, err := value[float64](ctx, db, storedSQL)
			if err != nil {
				return err
			}
			grown[i] = (after - before[i]) / float64(keys)
			sides[i].record(p.name, grown[i])
		}
		larger.add(p.name, max(grown[0], grown[1]))
		return nil
	})
	if err != nil {
		return err
	}
	b.judgeBuilds("stored for a key in the larger region, times the bare table", atMost(2.3, 1.4), larger.over(bare.name))
	return nil
}

// trafficByRegions measures one region while the mesh takes 300 keys a second, spread evenly over its regions.
func (b *bench) trafficByRegions(ctx context.Context) error {
	received := map[int]*figure{}
	for _, regions := range []int{2, 5} {
		received[regions] = b.figure(fmt.Sprintf("Received by one of %d regions, for each key of the mesh", regions), "bytes")
		err := b.alternate(b.meshes(), func(c contender) error {
			m, err := c.newMesh(ctx, regions, tableDDL, proxied, nil)
			if err != nil {
				return err
			}
			bytes, err := c.receivedForAKey(ctx, m, b.span/2)
			if err == nil {
				received[regions].record(c.name, bytes)
			}
			return errors.Join(err, m.Close())
		})
		if err != nil {
			return err
		}
	}
	b.judgeBuilds("bytes received for a key, 5 regions against 2", atMost(1.7, 1.6), received[5].dividedBy(received[2].series))
	return nil
}

// receivedForAKey counts all that the first region's peers send in answer to it.
func (c contender) receivedForAKey(ctx context.Context, m *localmesh.Mesh, span time.Duration) (bytes float64, err error) {
	const perSecond = 300
	r := m.Regions[0]
	var links []*loopback.Link
	for _, peer := range m.Regions[1:] {
		links = append(links, m.Path(r, peer).Feed, m.Path(r, peer).Agent)
		if c.isLast() {
			link, err := loopback.NewLink(peer.DB.Server.Addr())
			if err != nil {
				return 0, err
			}
			defer link.Close()
			entry := r.Config.Regions[peer.Name]
			entry.Database = peer.DB.URLVia(link.Addr(), pgserver.Agent)
			r.Config.Regions[peer.Name], links = entry, append(links, link)
		}
	}
	if err := m.Start(ctx); err != nil {
		return 0, err
	}
	apps := make([]application, len(m.Regions))
	for i, region := range m.Regions {
		if apps[i], err = newApplication(ctx, region.DB); err != nil {
			return 0, err
		}
		defer apps[i].Close()
	}
	// load returns what has been received by its end.
	load := func(span time.Duration) (received int64, err error) {
		err = errors.Join(atRate(ctx, perSecond, span, func(ctx context.Context, n int) error {
			_, err := apps[n%len(apps)].handle(ctx)
			return err
		}), r.Hear(ctx, m.Regions...))
		for _, link := range links {
			received += link.Bytes(loopback.ToClient)
		}
		return received, err
	}
	before, err := load(warmUp)
	if err != nil {
		return 0, err
	}
	after, err := load(span)
	err = errors.Join(err, m.CatchUp(ctx))
	for _, peer := range m.Regions[1:] {
		err = errors.Join(err, (&pair{source: peer.DB, target: r.DB}).checkEqual(ctx))
	}
	return float64(after-before) / (perSecond * span.Seconds()), err
}

// verification times the comparison that each agent makes in the background.
func (b *bench) verification(ctx context.Context) (err error) {
	p, err := b.subject.newPair(ctx)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, p.close()) }()
	if err := fill(ctx, p.source, b.tableRows, day); err != nil {
		return err
	}
	if _, err := p.firstCopy(ctx); err != nil {
		return err
	}
	compare := func() error {
		report, err := verify.Mesh(ctx, p.from.Config, false)
		if err != nil {
			return err
		}
		if len(report.Pairs) != 1 || report.Pairs[0].Differing != 0 {
			return fmt.Errorf("the copies are not found equal: %+v", report)
		}
		return nil
	}
	seconds := b.figure(fmt.Sprintf("Comparing %d equal rows", b.tableRows), "s")
	processor := b.figure("Its processor time in both regions", "s")
	share := b.figure("That and the rest that the agent takes after it", "% of a core")
	for range b.rounds {
		start := time.Now()
		used, err := p.used(compare)
		if err != nil {
			return err
		}
		took := time.Since(start)
		seconds.record(p.name, took.Seconds())
		processor.record(p.name, used.total().Seconds())
		// A region serves its own comparison and its peer's, so it pays for both sides of one.
		share.record(p.name, 100*used.total().Seconds()/(took*(1+verify.RestFactor)).Seconds())
	}
	b.summarize()
	b.atMost("background comparisons, % of a core", share.median(p.name), 2, 0)
	return nil
}

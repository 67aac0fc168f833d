// Package feed replicates the ledger between agents. Each leader gives its peers every version after
// their position, from memory while they keep up and from the ledger otherwise, and merges theirs.
package feed

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/mesh/peer"
)

// Options describes one agent.
type Options struct {
	// Ledger's Committed is called too, if it is set.
	Ledger ledger.Options
	// Pool is of the region's own database.
	Pool  *pgxpool.Pool
	Node  *peer.Node
	Peers []string
	// MarkerEvery is how often lag is measured.
	MarkerEvery time.Duration
	// PassOnAfter is the lag from which a region's versions are also fetched from the others.
	PassOnAfter time.Duration
}

// Feeds is one agent's part in replication. It is safe for concurrent use.
type Feeds struct {
	Options
	// term is nil unless the agent leads.
	term atomic.Pointer[term]
	// failure is why the last term ended, until another has begun.
	failure  atomic.Pointer[string]
	counters map[string]*counters
}

// New adds the feed's calls to the node. Any agent writes markers, and only one that leads serves a feed.
func New(options Options) *Feeds {
	f := &Feeds{Options: options, counters: map[string]*counters{}}
	for _, region := range f.Peers {
		f.counters[region] = &counters{}
	}
	peer.HandleStream(f.Node, feedCall, f.serve)
	peer.Handle(f.Node, greetCall, f.serveGreeting)
	peer.Handle(f.Node, markerCall, f.serveMarker)
	peer.Handle(f.Node, conflictsCall, f.serveConflicts)
	return f
}

// Lag is how far this region is behind a peer. It is unknown unless this agent leads, has heard the peer, and has a whole table.
func (f *Feeds) Lag(region string) (lag time.Duration, known bool) {
	t := f.term.Load()
	if t == nil || t.links[region] == nil || t.refilling.Load() {
		return 0, false
	}
	heard := t.links[region].heard()
	return time.Since(heard), !heard.IsZero()
}

// Failure is why this agent could not capture its table when it last tried, or empty.
func (f *Feeds) Failure() string {
	if failure := f.failure.Load(); failure != nil {
		return *failure
	}
	return ""
}

// Progress describes the link to one of Peers.
func (f *Feeds) Progress(region string) Progress {
	p := Progress{State: Connecting, Problem: f.Failure(), Applied: f.counters[region].applied.Load(), Resyncs: f.counters[region].resyncs.Load()}
	if t := f.term.Load(); t != nil {
		p.State, p.Problem = t.links[region].describe()
	} else if p.Problem != "" {
		p.State = Down
	}
	return p
}

// term is one leadership, and so one epoch of the ledger.
type term struct {
	*Options
	// ctx ends with the term.
	ctx    context.Context
	began  time.Time
	writer *ledger.Writer
	// lineage is idemesh.lineage().
	lineage string
	// These are the writer's, for other goroutines.
	tables    atomic.Pointer[map[string]*keytable.Table]
	refilling atomic.Bool

	jobs   chan job
	outbox *outbox
	links  map[string]*link
}

// job is work for the writer's goroutine. If it fails, so does the term.
type job struct {
	run  func(context.Context, *ledger.Writer) error
	done chan struct{}
}

// Lead captures, serves and merges until ctx ends or the ledger fails. Only one of a region's agents may call it at a time.
func (f *Feeds) Lead(ctx context.Context) error {
	err := f.lead(ctx)
	if ctx.Err() == nil {
		f.failure.Store(new(err.Error()))
	}
	return err
}

func (f *Feeds) lead(ctx context.Context) error {
	t := &term{Options: &f.Options, began: time.Now(), jobs: make(chan job, 4*len(f.Peers)), links: map[string]*link{}}
	for _, region := range t.Peers {
		t.links[region] = &link{term: t, peer: region, logger: t.Ledger.Logger.With("peer", region), counters: f.counters[region], state: Connecting}
	}
	if err := t.open(ctx); err != nil {
		return err
	}
	f.failure.Store(nil)
	defer t.writer.Close()
	tasks, ctx := errgroup.WithContext(ctx)
	t.ctx = ctx
	f.term.Store(t)
	defer f.term.Store(nil)
	tasks.Go(func() error { return t.writer.Watch(ctx, t.write) })
	for _, l := range t.links {
		tasks.Go(func() error {
			loop.Loop{What: "replicate", Logger: l.logger}.Run(ctx, loop.Every(0, l.follow))
			return nil
		})
	}
	return tasks.Wait()
}

func (t *term) open(ctx context.Context) error {
	if err := t.checkLineage(ctx); err != nil {
		return err
	}
	options := t.Ledger
	options.Committed = t.committed
	w, err := ledger.Open(ctx, options)
	if err != nil {
		return err
	}
	// A restore in place may have come between.
	if err := t.checkLineage(ctx); err != nil {
		w.Close()
		return err
	}
	t.writer, t.outbox = w, newOutbox(w.Head())
	t.share()
	return nil
}

func (t *term) share() {
	t.tables.Store(new(t.writer.Tables()))
	t.refilling.Store(t.writer.Refilling())
}

// write is the one goroutine that writes the ledger. Capture and the links take turns, so neither starves the other.
func (t *term) write(ctx context.Context) error {
	for {
		if err := t.writer.Step(ctx); err != nil {
			return err
		}
		t.share()
		for range len(t.jobs) {
			job := <-t.jobs
			if err := job.run(ctx, t.writer); err != nil {
				return err
			}
			close(job.done)
		}
	}
}

// do has the writer's goroutine run something. Once that is queued, only the end of the term ends the wait.
func (t *term) do(ctx context.Context, run func(context.Context, *ledger.Writer) error) error {
	j := job{run, make(chan struct{})}
	select {
	case t.jobs <- j:
	case <-ctx.Done():
		return ctx.Err()
	}
	t.writer.Wake()
	select {
	case <-j.done:
		return nil
	case <-t.ctx.Done():
		return t.ctx.Err()
	}
}

// committed hands this region's new versions to the peers.
func (t *term) committed(c ledger.Commit) {
	if t.Ledger.Committed != nil {
		t.Ledger.Committed(c)
	}
	// What is committed while the ledger opens is served from there.
	if t.outbox == nil {
		return
	}
	t.share()
	var keys []byte
	for _, o := range c.Outcomes {
		var versions []crdt.Version
		for _, v := range o.Versions {
			versions = append(versions, v.Version)
		}
		if len(versions) > 0 {
			keys = appendKey(keys, o.Key, ledger.EncodeVersions(o.Key, versions))
		}
	}
	t.outbox.add(t.writer.Head(), keys)
}

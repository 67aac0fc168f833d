// Package feed replicates the ledger between agents. Each leader gives its peers every version after
// their position, from memory while they keep up and from the ledger otherwise, and merges theirs.
package feed

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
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
	// Ledger needs no Listener.
	Ledger ledger.Options
	// Record is as in ledger.Listener.
	Record func(commit *pgx.Batch, outcomes []ledger.Outcome)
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
}

// New adds the feed's calls to the node. Any agent writes markers, and only one that leads serves a feed.
func New(options Options) *Feeds {
	f := &Feeds{Options: options}
	peer.HandleStream(f.Node, feedCall, f.serve)
	peer.Handle(f.Node, markerCall, f.serveMarker)
	return f
}

// Lag is how far this region is behind a peer. It is unknown unless this agent leads, and has heard the peer.
func (f *Feeds) Lag(region string) (lag time.Duration, known bool) {
	t := f.term.Load()
	if t == nil || t.links[region] == nil {
		return 0, false
	}
	heard := t.links[region].heard()
	return time.Since(heard), !heard.IsZero()
}

// term is one leadership, and so one epoch of the ledger.
type term struct {
	*Options
	// ctx ends with the term.
	ctx    context.Context
	began  time.Time
	writer *ledger.Writer
	table  atomic.Pointer[keytable.Table]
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
	t := &term{Options: &f.Options, began: time.Now(), jobs: make(chan job, 2*len(f.Peers)), links: map[string]*link{}}
	if err := t.open(ctx); err != nil {
		return err
	}
	defer t.writer.Close()
	tasks, ctx := errgroup.WithContext(ctx)
	t.ctx = ctx
	f.term.Store(t)
	defer f.term.Store(nil)
	tasks.Go(func() error { return t.write(ctx) })
	for _, l := range t.links {
		tasks.Go(func() error {
			loop.Loop{What: "replicate", Logger: f.Ledger.Logger.With("peer", l.peer)}.Run(ctx, loop.Every(0, l.follow))
			return nil
		})
	}
	return tasks.Wait()
}

func (t *term) open(ctx context.Context) error {
	options := t.Ledger
	options.Listener = listener{t}
	w, err := ledger.Open(ctx, options)
	if err != nil {
		return err
	}
	for _, region := range t.Peers {
		l := &link{term: t, peer: region}
		if l.cursor, err = readCursor(ctx, t.Pool, region); err != nil {
			w.Close()
			return err
		}
		t.links[region] = l
	}
	t.writer, t.outbox = w, newOutbox(w.Head())
	t.table.Store(w.Table())
	return nil
}

// write is the one goroutine that writes the ledger. Capture and the links take turns, so neither starves the other.
func (t *term) write(ctx context.Context) error {
	for {
		if err := t.writer.Step(ctx); err != nil {
			return err
		}
		t.table.Store(t.writer.Table())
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

// listener joins a term to its ledger.
type listener struct{ *term }

func (l listener) Record(commit *pgx.Batch, outcomes []ledger.Outcome) {
	l.Options.Record(commit, outcomes)
}

func (l listener) Committed(outcomes []ledger.Outcome) {
	// What is committed while the ledger opens is served from there.
	if l.outbox == nil {
		return
	}
	var keys []byte
	for _, o := range outcomes {
		in := ledger.Incoming{Key: o.Key}
		for _, v := range o.Versions {
			in.Versions = append(in.Versions, v.Version)
		}
		if len(in.Versions) > 0 {
			keys = appendKey(keys, in)
		}
	}
	l.outbox.add(l.writer.Head(), keys)
}

func (l listener) Horizon() int64 {
	if l.outbox == nil {
		return 0
	}
	horizon := crdt.Never
	for _, link := range l.links {
		c := link.read()
		horizon = min(horizon, c.heard, c.acknowledged)
	}
	return horizon
}

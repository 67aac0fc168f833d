package feed

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/mesh/peer"
)

// errReconnect ends a connection that asked for other versions than are now wanted.
var errReconnect = errors.New("other versions are wanted")

const (
	// greetEvery is how often a connection checks the clocks and the mappings again.
	greetEvery = 10 * time.Second
	// lockedPause is how long a frame waits before it tries a locked table again.
	lockedPause = 50 * time.Millisecond
)

// connection is one following of a peer's feed.
type connection struct {
	*link
	all bool
	// end ends it with an error.
	end context.CancelCauseFunc
	// here is this region's clock as askForMarker last read it.
	here reading
	// durablyHeard is saved.heard.
	durablyHeard atomic.Int64

	// Only the writer's goroutine uses these. at is the cursor after the frames that have been merged.
	at, saved cursor
	// reached is a position of the feed, and reachedAt when it had been merged.
	reached            ledger.Position
	reachedAt, savedAt time.Time

	// markers have been written, and have not come back. The oldest is first. The link's mu guards them, and passed.
	markers []marker
	// passed is the last mark that the merged frames have passed.
	passed crdt.Place
}

// follow merges the peer's feed until something fails.
func (l *link) follow(ctx context.Context) error {
	running, end := context.WithCancelCause(ctx)
	defer end(nil)
	err := (&connection{link: l, all: l.wantsAll(), end: end}).run(running)
	if cause := context.Cause(running); cause != nil {
		err = cause
	}
	if errors.Is(err, errReconnect) {
		return nil
	}
	l.setState(Down, err.Error())
	return err
}

func (c *connection) run(ctx context.Context) error {
	asked, err := c.open(ctx)
	if err != nil {
		return err
	}
	tasks, ctx := errgroup.WithContext(ctx)
	// What came before the stream broke is merged first.
	var broke error
	box := newInbox()
	tasks.Go(func() error {
		defer box.close()
		broke = peer.Follow(ctx, c.Node, c.peer, feedCall, asked, func(frame []byte) error { return box.put(ctx, frame) })
		return nil
	})
	tasks.Go(func() error {
		for frames := box.take(); frames != nil; frames = box.take() {
			if err := c.take(ctx, frames); err != nil {
				return err
			}
		}
		return broke
	})
	// A peer whose database takes no marker may still have versions to give.
	tasks.Go(func() error {
		loop.Loop{What: "have a marker written", Logger: c.logger, Timeout: peer.MaxSilence}.Run(ctx, loop.Every(c.MarkerEvery, c.askForMarker))
		return nil
	})
	tasks.Go(func() error {
		for loop.Sleep(ctx, greetEvery) {
			_, differs, err := c.greet(ctx, ledger.Position{})
			if err != nil {
				return err
			}
			if err := c.do(ctx, func(ctx context.Context, w *ledger.Writer) error { return c.noteSkew(ctx, w, differs) }); err != nil {
				return err
			}
		}
		return nil
	})
	return tasks.Wait()
}

// open finds out where the feed goes on, and whether either database has gone back in time.
func (c *connection) open(ctx context.Context) (asked request, err error) {
	if c.saved, err = readCursor(ctx, c.Pool, c.peer); err != nil {
		return asked, err
	}
	c.at = c.saved
	c.durablyHeard.Store(c.saved.heard)
	w, differs, err := c.greet(ctx, c.at.own)
	if err != nil {
		return asked, err
	}
	var resync string
	if c.at.recoveryOwed || w.Acknowledged > c.at.heard {
		if err := c.recoverItems(ctx, c.at.heard, w.Asked); err != nil {
			return asked, err
		}
		c.at.recoveryOwed, resync = false, "this region's database was promoted, restored or replaced"
	}
	if !w.Known {
		c.at.own, c.at.all, resync = ledger.Position{}, ledger.Position{}, "the peer's database was promoted, restored or replaced"
	} else if c.at.own.Epoch == "" && c.at.resync == "" {
		resync = "first copy"
	}
	if resync != "" {
		c.logger.Info("resyncing", "reason", resync)
		c.at.resync, c.at.resyncRows, c.at.resyncs = resync, 0, c.at.resyncs+1
		c.beginResync()
	}
	asked = request{After: c.at.own, All: c.all}
	if c.all {
		asked.After = c.at.all
	}
	return asked, c.do(ctx, func(ctx context.Context, w *ledger.Writer) error { return c.noteSkew(ctx, w, differs) })
}

// noteSkew lowers the figure only once the peer has been heard, since the races that are still to come had the earlier one.
func (c *connection) noteSkew(ctx context.Context, w *ledger.Writer, differs int64) error {
	if differs > c.at.skew || time.Since(c.heard()) < greetEvery && c.passed != 0 {
		c.at.skew = differs
	}
	if c.at == c.saved {
		return nil
	}
	return errors.Join(c.save(ctx, w, marker{}), w.ReadPeers(ctx))
}

// take merges some frames.
func (c *connection) take(ctx context.Context, frames []arrival) error {
	var keys []ledger.Incoming
	tables := *c.tables.Load()
	for _, frame := range frames {
		for _, in := range frame.keys {
			table := tables[in.Key.Label()]
			if table == nil {
				continue // Should this region add the table, it reads the feed again from its start.
			}
			ledger.Translate(table, in.Versions, frame.Tables[table.Label()])
			if err := ledger.CheckVersions(table, in); err != nil {
				return fmt.Errorf("the feed of %s cannot be merged: %w", c.peer, err)
			}
			keys = append(keys, in)
		}
	}
	// The feed waits for a table that takes no rows. Lag then grows, and requests look for their keys at the peer.
	for merged := false; ; {
		err := c.do(ctx, func(ctx context.Context, w *ledger.Writer) (err error) {
			merged, err = c.merge(ctx, w, frames, keys)
			return err
		})
		if err != nil {
			return err
		}
		if merged {
			break
		}
		if !loop.Sleep(ctx, lockedPause) {
			return ctx.Err()
		}
	}
	if frames[len(frames)-1].Passed != 0 && c.all != c.wantsAll() {
		return errReconnect
	}
	return nil
}

// merge runs on the writer's goroutine.
func (c *connection) merge(ctx context.Context, w *ledger.Writer, frames []arrival, keys []ledger.Incoming) (merged bool, err error) {
	if err := w.Merge(ctx, keys); err != nil {
		return false, err
	}
	if cause := w.LockedOut(); cause != "" {
		c.setState(CatchingUp, "this region's table is locked, or takes no rows: "+cause)
		return false, nil
	}
	for _, frame := range frames {
		c.advance(frame.header)
	}
	c.counters.applied.Add(int64(len(keys)))
	if c.at.resync != "" {
		c.at.resyncRows += int64(len(keys))
	}
	if err := c.record(ctx, w); err != nil {
		return false, err
	}
	switch {
	case c.at.resync != "":
		c.setState(Resyncing, "")
	case frames[len(frames)-1].Passed == 0:
		c.setState(CatchingUp, "")
	default:
		c.setState(Streaming, "")
	}
	return true, nil
}

// record saves the cursor if a marker has come back. One that is behind only repeats some merges, so not every frame need cost a commit.
func (c *connection) record(ctx context.Context, w *ledger.Writer) error {
	newest := c.takeMarkers(w.Progress().Clock)
	if newest.mark != 0 {
		c.at.resync = ""
	} else if c.at == c.saved || time.Since(c.savedAt) < time.Second {
		return nil
	}
	if err := c.save(ctx, w, newest); err != nil || newest.mark == 0 {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.heardAt = newest.asked
	return nil
}

func (c *connection) save(ctx context.Context, w *ledger.Writer, heard marker) error {
	listed, err := c.at.save(ctx, w, c.peer, heard)
	if err != nil {
		return err
	}
	if !listed {
		c.end(errRemoved)
	}
	c.saved, c.savedAt = c.at, time.Now()
	c.durablyHeard.Store(c.saved.heard)
	return nil
}

// advance moves the cursor past a frame.
func (c *connection) advance(h header) {
	at := &c.at
	at.own = h.Position
	switch {
	case c.all:
		at.all = at.own
	case c.reachedAt.IsZero():
		c.reached, c.reachedAt = at.own, time.Now()
	case c.othersHeard().After(c.reachedAt):
		// What the peer then had of the others has since come from them.
		at.all, c.reached, c.reachedAt = c.reached, at.own, time.Now()
	}
	if h.Passed != 0 {
		at.heard, at.horizon, at.blind, at.tables = h.Clock, h.Horizon, h.Blind, strings.Join(slices.Sorted(maps.Keys(h.Tables)), ",")
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.passed = max(c.passed, h.Passed)
}

package feed

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/mesh/peer"
)

// errReconnect ends a connection that asked for other versions than are now wanted.
var errReconnect = errors.New("other versions are wanted")

// connection is one following of a peer's feed.
type connection struct {
	*link
	all bool
	// at is the cursor after the frames that have been merged.
	at cursor
	// reached is a position of the feed, and reachedAt when it had been merged.
	reached            ledger.Position
	reachedAt, savedAt time.Time

	// markers have been written, and have not come back. The oldest is first. The link's mu guards them, and passed.
	markers []marker
	// passed is the last mark that the merged frames have passed.
	passed crdt.Place
}

// marker is a mark in the peer's WAL. Once its feed has passed that, so has all that it committed before it was asked.
type marker struct {
	mark  crdt.Place
	asked time.Time
}

// maxMarkers bounds the markers that wait. Only the newest that comes back counts.
const maxMarkers = 1000

// follow merges the peer's feed until something fails.
func (l *link) follow(ctx context.Context) error {
	c := &connection{link: l, all: l.wantsAll(), at: l.read()}
	asked := request{Format: format, Mapping: l.table.Load().Mapping, After: c.at.own, All: c.all}
	if c.all {
		asked.After = c.at.all
	}
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error {
		return peer.Follow(ctx, l.Node, l.peer, feedCall, asked, func(frame []byte) error { return c.take(ctx, frame) })
	})
	// A peer whose database takes no marker may still have versions to give.
	tasks.Go(func() error {
		loop.Loop{What: "have a marker written", Logger: l.Ledger.Logger.With("peer", l.peer), Timeout: peer.MaxSilence}.Run(ctx, loop.Every(l.MarkerEvery, c.askForMarker))
		return nil
	})
	if err := tasks.Wait(); !errors.Is(err, errReconnect) {
		return err
	}
	return nil
}

func (c *connection) askForMarker(ctx context.Context) error {
	asked := time.Now()
	mark, err := peer.Call[crdt.Place](ctx, c.Node, c.peer, markerCall, struct{}{})
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.markers = append(c.markers[:min(len(c.markers), maxMarkers-1)], marker{mark, asked})
	c.noteMarkers()
	return nil
}

// pass notes how far the merged frames go. A marker's frame can come before its own answer.
func (c *connection) pass(mark crdt.Place) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.passed = mark
	c.noteMarkers()
}

func (c *connection) noteMarkers() {
	for ; len(c.markers) > 0 && c.markers[0].mark <= c.passed; c.markers = c.markers[1:] {
		c.heardAt = c.markers[0].asked
	}
}

// take merges one frame.
func (c *connection) take(ctx context.Context, frame []byte) error {
	h, keys, err := decodeFrame(frame, c.table.Load())
	if err != nil {
		return err
	}
	if err := c.do(ctx, func(ctx context.Context, w *ledger.Writer) error { return c.merge(ctx, w, h, keys) }); err != nil {
		return err
	}
	if h.Head.Passed == 0 {
		return nil
	}
	if c.pass(h.Head.Passed); c.all != c.wantsAll() {
		return errReconnect
	}
	return nil
}

// merge runs on the writer's goroutine.
func (c *connection) merge(ctx context.Context, w *ledger.Writer, h header, keys []ledger.Incoming) error {
	// Versions that this region had lost are news to the other peers too, and the outbox will not have them.
	own := func(v crdt.Version) bool { return v.Editor == c.Ledger.Region }
	regains := c.all && slices.ContainsFunc(keys, func(in ledger.Incoming) bool { return slices.ContainsFunc(in.Versions, own) })
	if regains {
		c.outbox.clear(math.MaxInt64)
	}
	if err := w.Merge(ctx, keys); err != nil {
		return err
	}
	if regains {
		c.outbox.clear(w.Head().Seq)
	}
	c.at = c.advance(h)
	// A cursor that is behind only repeats some merges, so not every frame need cost a commit.
	if c.at == c.read() || time.Since(c.savedAt) < c.MarkerEvery {
		return nil
	}
	c.savedAt = time.Now()
	return c.moveTo(ctx, w, c.at)
}

// advance returns the cursor after a frame.
func (c *connection) advance(h header) cursor {
	at := c.at
	at.own = h.Head.Position
	switch {
	case c.all:
		at.all = at.own
	case c.reachedAt.IsZero():
		c.reached, c.reachedAt = at.own, time.Now()
	case c.othersHeard().After(c.reachedAt):
		// What the peer then had of the others has since come from them.
		at.all, c.reached, c.reachedAt = c.reached, at.own, time.Now()
	}
	if h.Head.Passed != 0 {
		at.heard, at.acknowledged = h.Head.Clock, h.Heard
	}
	return at
}

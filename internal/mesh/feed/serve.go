package feed

import (
	"context"
	"encoding/binary"
	"net/http"
	"slices"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/problem"
)

// heartbeat is the longest pause between two frames.
const heartbeat = peer.MaxSilence / 5

// serve sends a peer every version after its position, until either end stops.
func (f *Feeds) serve(ctx context.Context, from string, asked request, send func([]byte) error) error {
	t := f.term.Load()
	if !slices.Contains(f.Peers, from) {
		return f.notAPeer(from)
	} else if t == nil {
		return f.notLeading()
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(t.ctx, cancel)()

	s := sender{term: t, send: send, all: asked.All, seq: asked.After.Seq}
	known, err := ledger.Knows(ctx, f.Pool, asked.After)
	if !known {
		s.seq = 0 // The position is in a history that this region has lost.
	}
	for err == nil {
		err = s.next(ctx)
	}
	if t.ctx.Err() != nil {
		return f.notLeading()
	}
	return err
}

func (f *Feeds) notLeading() error {
	if failure := f.Failure(); failure != "" {
		return problem.New(http.StatusServiceUnavailable, "not-leading", "Region %s cannot capture its table: %s", f.Ledger.Region, failure)
	}
	return problem.New(http.StatusServiceUnavailable, "not-leading", "This agent does not lead its region just now.")
}

// sender is one peer's connection.
type sender struct {
	*term
	send func([]byte) error
	all  bool
	// seq is how far the peer has been sent.
	seq int64
	// caughtUp is set while the peer has all that the ledger held at seq, so that later commits alone will do.
	caughtUp bool
}

// next sends one frame, and then waits until there is more to send.
func (s *sender) next(ctx context.Context) error {
	before, changed := s.outbox.watch()
	keys, head, found := s.outbox.after(s.seq)
	if !found || !s.caughtUp || s.all {
		page, err := ledger.ReadAfter(ctx, s.Pool, s.seq)
		if err != nil {
			return err
		}
		if keys, err = s.encode(page.Keys); err != nil {
			return err
		}
		head, s.caughtUp = before, !page.More
		head.Seq = max(head.Seq, page.Last)
		if page.More {
			head = ledger.Head{Position: ledger.Position{Epoch: head.Epoch, Seq: page.Last, AsOf: page.AsOf}}
		}
	}
	h := header{head, map[string]keytable.Renames{}}
	// After a crash, a later position would look like one that a restore has lost.
	h.Seq = min(h.Seq, max(before.Durable, head.Durable))
	for label, t := range *s.tables.Load() {
		h.Tables[label] = t.Renames
	}
	if err := s.send(encodeFrame(h, keys)); err != nil {
		return err
	}
	if s.seq = head.Seq; s.seq < before.Seq || !s.caughtUp {
		return nil
	}
	select {
	case <-ctx.Done():
	case <-changed:
	case <-time.After(heartbeat):
	}
	return ctx.Err()
}

// encode leaves out the keys in which this region has no part, unless all were asked for. It sends
// the others whole, since a third region's version may have replaced one that the peer still lacks.
func (s *sender) encode(page []ledger.Encoded) ([]byte, error) {
	size := 0
	for _, in := range page {
		size += len(in.Key) + len(in.Entry) + 2*binary.MaxVarintLen32
	}
	keys := make([]byte, 0, size)
	own := func(v crdt.Version) bool { return v.Origin == s.Ledger.Region || v.Editor == s.Ledger.Region }
	for _, in := range page {
		versions, err := ledger.DecodeVersions(in.Key, in.Entry)
		if err != nil {
			return nil, err
		}
		if s.all && len(versions) > 0 || slices.ContainsFunc(versions, own) {
			keys = appendKey(keys, in.Key, in.Entry)
		}
	}
	return keys, nil
}

package feed

import (
	"context"

	"golang.org/x/sync/semaphore"

	"github.com/idemesh/idemesh/internal/db/ledger"
)

// inboxFrames is how many frames an inbox holds at most. Together they have at most frameBytes, or it holds only one.
const inboxFrames = 512

// inbox holds the frames that arrive during a merge, so that the next takes them all.
// A region that merged each by itself would never catch up with a sender whose commits are quicker.
type inbox struct {
	frames chan arrival
	room   *semaphore.Weighted
}

// arrival is a frame that has been decoded.
type arrival struct {
	header
	keys []ledger.Incoming
	size int64
}

func newInbox() inbox {
	return inbox{make(chan arrival, inboxFrames), semaphore.NewWeighted(frameBytes)}
}

// put waits for room, which holds back the sender.
func (b inbox) put(ctx context.Context, frame []byte) (err error) {
	a := arrival{size: min(max(int64(len(frame)), frameBytes/inboxFrames), frameBytes)}
	if err := b.room.Acquire(ctx, a.size); err != nil {
		return err
	}
	if a.header, a.keys, err = decodeFrame(frame); err == nil {
		b.frames <- a
	}
	return err
}

// close is called after the last put.
func (b inbox) close() { close(b.frames) }

// take waits for a frame, and returns all that there are. It returns none once the inbox is closed and empty.
func (b inbox) take() (all []arrival) {
	for a := range b.frames {
		all = append(all, a)
		if len(b.frames) == 0 {
			break
		}
	}
	for _, a := range all {
		b.room.Release(a.size)
	}
	return all
}

package feed

import (
	"sync"

	"github.com/idemesh/idemesh/internal/db/ledger"
)

const (
	// outboxBytes is how far a peer may fall behind before it is served from the ledger.
	outboxBytes = 8 << 20
	// frameBytes is about the most that a frame from memory holds.
	frameBytes = 2 << 20
)

// outbox holds this region's last versions, encoded once for all peers. It is safe for concurrent use.
type outbox struct {
	mu   sync.Mutex
	head ledger.Head
	// commits are all that gave this region's own versions after the position from, oldest first.
	commits []commit
	from    int64
	size    int
	// changed is closed, and replaced, when there is something to send.
	changed chan struct{}
}

type commit struct {
	seq  int64
	keys []byte
}

func newOutbox(head ledger.Head) *outbox {
	return &outbox{head: head, from: head.Seq, changed: make(chan struct{})}
}

// add takes in a commit of the ledger.
func (o *outbox) add(head ledger.Head, keys []byte) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(keys) > 0 {
		o.commits, o.size = append(o.commits, commit{head.Seq, keys}), o.size+len(keys)
	}
	for o.size > outboxBytes {
		o.from, o.size = max(o.from, o.commits[0].seq), o.size-len(o.commits[0].keys)
		o.commits[0] = commit{}
		o.commits = o.commits[1:]
	}
	// A merge of others' versions moves only Seq, which can wait for the next frame.
	o.head.Seq, o.head.Durable = head.Seq, head.Durable
	if len(keys) > 0 || head != o.head {
		close(o.changed)
		o.head, o.changed = head, make(chan struct{})
	}
}

// watch returns the ledger's head, and a channel that is closed when there is more to send.
func (o *outbox) watch() (ledger.Head, <-chan struct{}) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.head, o.changed
}

// after returns the keys that follow a position, and how far they go. It reports false if it no longer has them.
func (o *outbox) after(seq int64) (keys []byte, head ledger.Head, found bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if seq < o.from {
		return nil, head, false
	}
	first := len(o.commits)
	for first > 0 && o.commits[first-1].seq > seq {
		first--
	}
	for _, c := range o.commits[first:] {
		if len(keys) >= frameBytes {
			return keys, ledger.Head{Position: ledger.Position{Epoch: o.head.Epoch, Seq: seq}}, true
		}
		keys, seq = append(keys, c.keys...), c.seq
	}
	head = o.head
	head.Seq = max(head.Seq, seq)
	return keys, head, true
}

package forward

import (
	"context"
	"sync"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// settledAfter is the age from which a result is taken to have no rival still running, unless a peer lags.
const settledAfter = 10 * time.Minute

// NoteReplay is called before a client gets the stored answer of the result that answered picks, which had
// ended by some time. Should a later start in another region beat it, its effect is then not undone without a person.
func (rt *Router) NoteReplay(ctx context.Context, key keytable.Key, ended int64, answered func(*crdt.Version) bool) {
	settled := ended < time.Now().Add(-settledAfter).UnixMicro() && len(rt.Lagging()) == 0
	if len(rt.gates) == 0 || settled || !rt.replays.add(key) {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), rt.Config.Routing.LookupTimeout)
	defer cancel()
	// A database that takes no writes can still answer retries, and should.
	if err := rt.Store.RecordReplay(ctx, key, answered); err != nil {
		rt.Logger.Warn("cannot record a replay; if the key also ran elsewhere, the replayed effect may be the one that is undone", "key", key.String(), "error", err)
	}
}

// recentReplays holds what was recorded within the last crdt.ReplayInterval, so that a storm of retries causes few writes.
type recentReplays struct {
	mu    sync.Mutex
	since time.Time
	seen  map[keytable.Key]bool
}

// add reports whether the key is new.
func (r *recentReplays) add(key keytable.Key) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.since).Microseconds() >= crdt.ReplayInterval {
		r.since, r.seen = time.Now(), map[keytable.Key]bool{}
	}
	known := r.seen[key]
	r.seen[key] = true
	return !known
}

package replicate

import (
	"context"
	"fmt"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/db/verify"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
)

const (
	// unheardAfter is the lag from which a peer's keys are asked of the other peers.
	unheardAfter = 5 * time.Second
	// restFactor keeps those extra comparisons to a small share of the time.
	restFactor = 20
	// longestPause keeps one comparison that waited for a lock from putting off the next for days.
	longestPause = 6 * time.Hour
)

// repairInBackground compares this region with each peer on a schedule, and
// merges what differs. While a peer is unheard it does so far more often for
// that peer's writes, which a third region may have.
func (r *Replicator) repairInBackground(ctx context.Context) {
	every := r.Config.Replication.VerifyEvery
	since := time.Now()
	nextFull, nextRelay := since.Add(every), since
	for loop.AwaitNext(ctx, 500*time.Millisecond) {
		var live []*link
		var unheard []string
		for _, l := range r.links {
			lag, known := l.lag()
			if !known {
				lag = time.Since(since)
			}
			if state := l.progress().state; lag <= unheardAfter && state == Streaming {
				live = append(live, l)
			} else if lag > unheardAfter && !state.copying() {
				unheard = append(unheard, l.peer)
			}
		}
		switch start := time.Now(); {
		case len(live) == 0:
		case every > 0 && start.After(nextFull):
			took := r.repairFrom(ctx, live, nil)
			nextFull = time.Now().Add(pauseAfterComparing(every, took))
		case len(unheard) > 0 && start.After(nextRelay):
			r.repairFrom(ctx, live, unheard)
			nextRelay = time.Now().Add(min(max(unheardAfter, restFactor*time.Since(start)), 10*time.Minute))
		}
	}
}

// pauseAfterComparing keeps to a period that the user has chosen, whatever it costs.
func pauseAfterComparing(every, took time.Duration) time.Duration {
	if every != config.DefaultVerifyEvery {
		return every
	}
	return min(max(every, verify.RestAfter(took)), longestPause)
}

// repairFrom returns the time that went into the comparisons which succeeded.
func (r *Replicator) repairFrom(ctx context.Context, links []*link, editors []string) (took time.Duration) {
	for _, l := range links {
		start := time.Now()
		if err := l.repair(ctx, editors); err == nil {
			took += time.Since(start)
		} else if ctx.Err() == nil {
			l.log.Warn("cannot verify", "error", err)
		}
	}
	return took
}

func (l *link) repair(ctx context.Context, editors []string) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	// A comparison may take long, so only the link's own markers can say that it hangs.
	go func() {
		for loop.Sleep(ctx, time.Second) {
			if l.progress().state == Down {
				cancel()
			}
		}
	}()
	here, there := verify.Side{Reader: l.Store.Reader}, verify.Side{}
	remote := l.remoteSettings()
	remote[verify.OneCore] = "0"
	var err error
	if here.Conn, err = l.dial(ctx, l.Config.Region, map[string]string{verify.OneCore: "0"}); err != nil {
		return err
	}
	defer db.Close(here.Conn)
	if there.Conn, err = l.dial(ctx, l.peer, remote); err != nil {
		return err
	}
	defer db.Close(there.Conn)
	if there.Reader, err = merge.NewReader(ctx, there.Conn, l.peer); err != nil {
		return err
	}
	_, err = verify.Compare(ctx, here, there, editors, func(keys []keytable.Key) error {
		if err := verify.Pull(ctx, there, l.Store, here.Conn, keys); err != nil {
			return fmt.Errorf("repair: %w", err)
		}
		l.repaired.Add(int64(len(keys)))
		l.log.Info("merged keys that differed", "keys", len(keys), "unheard_peers", editors)
		return nil
	})
	return err
}

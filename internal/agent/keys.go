package agent

import (
	"context"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/request/requestkey"
)

// keyCheck stops an agent that would turn a request into another key than its region or a peer has:
// no lookup, vote or merge could then tell that a retry has run before.
type keyCheck struct {
	*agent
	// scheme is replaced whole, as peers read it.
	scheme   atomic.Pointer[requestkey.Scheme]
	recorded *requestkey.Scheme
	began    int64
}

// addKeyCheck does not wait for a silent peer, which must not keep this region from serving.
func (a *agent) addKeyCheck(ctx context.Context) (err error) {
	k := &keyCheck{agent: a, began: time.Now().UnixMicro()}
	a.keys = k
	ours := requestkey.SchemeOf(a.Config)
	k.scheme.Store(&ours)
	forward.AnswerScheme(a.node, k.scheme.Load)
	if !ours.Known() {
		return nil
	}
	if ours.Ranks, err = k.loadRanks(ctx, ours); err != nil {
		return err
	}
	if err := k.comparePeers(ctx, time.Second); err != nil {
		return err
	}
	a.tasks = append(a.tasks, func(ctx context.Context) error {
		for loop.AwaitNext(ctx, 2*time.Second) {
			if err := k.comparePeers(ctx, 5*time.Second); err != nil {
				k.forgetUnconfirmed(ctx)
				return err
			}
			k.record(ctx)
		}
		return nil
	})
	return nil
}

// comparePeers confirms the settings that a peer shares. It returns an error if a peer's other value outranks one.
func (k *keyCheck) comparePeers(ctx context.Context, timeout time.Duration) error {
	schemes := k.askPeers(ctx, timeout)
	ours := *k.scheme.Load()
	ours.Ranks = maps.Clone(ours.Ranks)
	for _, theirs := range schemes {
		same, _ := ours.Compare(theirs.Settings())
		for _, name := range same {
			ours.Ranks[name] = k.began
		}
	}
	for i, region := range k.Config.Peers() {
		_, different := ours.Compare(schemes[i].Settings())
		for _, d := range different {
			if own, other := ours.Ranks[d.Name], schemes[i].Ranks[d.Name]; own < other || own == other && k.Config.Region > region {
				return fmt.Errorf("%s in %s, so a retry in the other region would be a new key and run again; "+
					"give both the same gateway settings, and to change them everywhere, stop every agent first", d, region)
			}
			k.Logger.Error("a peer makes other keys, so a retry there runs again until its agent stops; give it this region's gateway settings", "peer", region, "setting", d.Name)
		}
	}
	if !maps.Equal(ours.Ranks, k.scheme.Load().Ranks) {
		k.scheme.Store(&ours)
	}
	return nil
}

// askPeers returns the peers' schemes in order. That of a silent one is zero, and has no settings.
func (k *keyCheck) askPeers(ctx context.Context, timeout time.Duration) []requestkey.Scheme {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	schemes := make([]requestkey.Scheme, len(k.Config.Peers()))
	var calls sync.WaitGroup
	for i, region := range k.Config.Peers() {
		calls.Go(func() {
			if theirs, err := forward.AskScheme(ctx, k.node, region); err == nil {
				schemes[i] = theirs
			}
		})
	}
	calls.Wait()
	return schemes
}

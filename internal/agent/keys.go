package agent

import (
	"context"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/request/requestkey"
)

// addKeyCheck stops an agent that would turn a request into another key than a running peer does: no
// lookup, vote or merge could then tell that a retry has run before. A peer that is silent must not keep
// this region from serving, so it is asked until it answers. One that starts later checks for itself.
func (a *agent) addKeyCheck(ctx context.Context) error {
	if !requestkey.SchemeOf(a.Config).Known() {
		return nil
	}
	silent, err := a.compareKeys(ctx, a.Config.Peers(), time.Second)
	a.tasks = append(a.tasks, func(ctx context.Context) (err error) {
		for err == nil && len(silent) > 0 && loop.AwaitNext(ctx, time.Second) {
			silent, err = a.compareKeys(ctx, silent, 5*time.Second)
		}
		return err
	})
	return err
}

// compareKeys returns the peers that did not answer in time.
func (a *agent) compareKeys(ctx context.Context, peers []string, timeout time.Duration) (silent []string, err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	ours := requestkey.SchemeOf(a.Config)
	silent = make([]string, len(peers))
	calls, ctx := errgroup.WithContext(ctx)
	for i, region := range peers {
		calls.Go(func() error {
			if theirs, err := forward.AskScheme(ctx, a.node, region); err != nil {
				silent[i] = region
			} else if conflict := ours.Conflict(theirs); conflict != "" {
				return fmt.Errorf("%s in %s, so a retry in the other region would be a new key and run again; "+
					"give both the same gateway settings, and to change them everywhere, stop every agent first", conflict, region)
			}
			return nil
		})
	}
	err = calls.Wait()
	return slices.DeleteFunc(silent, func(region string) bool { return region == "" }), err
}

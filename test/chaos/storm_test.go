package chaos

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh"
)

// storm keeps up the load until every fault has ended. Each fault waits for its
// share of the keys, so that a slow machine slows both alike.
func (t *trial) storm(ctx context.Context) error {
	random := rand.New(rand.NewPCG(t.seed, 0))
	var strikes, scenes errgroup.Group
	scenes.SetLimit(scenesAtOnce)
	var jobs sync.WaitGroup
	stopJobs := make(chan struct{})
	for _, app := range t.apps {
		jobs.Go(func() { app.keepRecovering(ctx, stopJobs) })
	}
	if t.provider {
		jobs.Go(func() { t.keepFailing(stopJobs) })
	}
	waiting := t.schedule(random)
	total, share := len(waiting), t.keys/len(waiting)
	var taken takenParts
	used := 0
	newScene := func(keys int, first *localmesh.Region) scene {
		used += keys
		return t.newScene(random, used-keys, keys, first)
	}
	for !t.broken.Load() && (len(waiting) > 0 || taken.any() || t.ledger.keysCharged() < t.keys) {
		ahead := t.ledger.keysCharged() - (total-len(waiting))*share
		if ahead >= 0 {
			// A fault that must wait lets a later one go first.
			if i := slices.IndexFunc(waiting, func(f fault) bool { return t.mayStrike(f) && taken.take(f) }); i >= 0 {
				f := waiting[i]
				waiting, ahead = slices.Delete(waiting, i, i+1), ahead-share
				for (f.name == promotion || f.name == restore) && len(f.slow) < 6 {
					f.slow = append(f.slow, newScene(5, f.region))
				}
				strikes.Go(func() error {
					defer taken.release(f)
					return t.strike(ctx, f)
				})
			}
		}
		p := pickPlay(random)
		keys := 1 + random.IntN(p.mostKeys)
		pause := faultGap * time.Duration(keys) / time.Duration(share)
		if ahead > 0 {
			// The faults are behind, and a full load would only slow them further.
			keys, pause = min(keys, 6), faultGap/8
		}
		s := newScene(keys, nil)
		scenes.Go(func() error {
			p.perform(s, ctx)
			return nil
		})
		time.Sleep(pause)
	}
	err := errors.Join(scenes.Wait(), strikes.Wait())
	close(stopJobs)
	jobs.Wait()
	return err
}

func (t *trial) strike(ctx context.Context, f fault) error {
	ctx, cancel := context.WithTimeout(ctx, recoveryLimit)
	defer cancel()
	began := time.Now()
	err := f.strike(t, ctx, f)
	t.ledger.write(func() {
		t.struck = append(t.struck, fmt.Sprintf("%s to %s: %v", clockTime(began), clockTime(time.Now()), f))
	})
	if err != nil {
		t.broken.Store(true)
		return fmt.Errorf("%v: %w", f, err)
	}
	return nil
}

// takenParts holds the parts that faults have taken.
type takenParts struct {
	mu    sync.Mutex
	names []string
}

// take reports whether all of a fault's parts were free.
func (t *takenParts) take(f fault) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if slices.ContainsFunc(f.parts(), func(name string) bool { return slices.Contains(t.names, name) }) {
		return false
	}
	t.names = append(t.names, f.parts()...)
	return true
}

func (t *takenParts) release(f fault) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.names = slices.DeleteFunc(t.names, func(name string) bool { return slices.Contains(f.parts(), name) })
}

func (t *takenParts) any() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.names) > 0
}

// newScene puts the applications in a random order, but for that of the first region, if one is given.
func (t *trial) newScene(random *rand.Rand, firstKey, keys int, first *localmesh.Region) scene {
	s := scene{ledger: t.ledger, random: rand.New(rand.NewPCG(random.Uint64(), 0))}
	for i := range keys {
		s.keys = append(s.keys, "k"+strconv.Itoa(firstKey+i))
	}
	for _, i := range random.Perm(len(t.apps)) {
		if t.mesh.Regions[i] == first {
			s.apps = slices.Insert(s.apps, 0, t.apps[i])
		} else {
			s.apps = append(s.apps, t.apps[i])
		}
	}
	return s
}

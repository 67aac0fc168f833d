package remove

import (
	"context"
	"fmt"
	"time"

	"github.com/idemesh/idemesh/internal/loop"
)

// patience is how long a removal waits for each round of replication.
const patience = 30 * time.Second

// survey is the progress of each region that stays.
type survey map[string]progress

// awaitVersions waits until the feeds have brought every stayer the leaver's last versions, and their rivals.
// Those that only some have are passed on by them.
func (r *Removal) awaitVersions(ctx context.Context) error {
	if r.Reached {
		if err := r.await(ctx, r.leaverUnheard); err != nil {
			return err
		}
	}
	return r.await(ctx, r.stayerBehind)
}

// await polls until nothing is lacking.
func (r *Removal) await(ctx context.Context, lacking func(start, now survey) error) error {
	start, err := r.survey(ctx)
	for deadline := time.Now().Add(patience); err == nil; {
		var now survey
		if now, err = r.survey(ctx); err != nil {
			break
		}
		if err := lacking(start, now); err == nil || time.Now().After(deadline) || !loop.Sleep(ctx, 100*time.Millisecond) {
			return err
		}
	}
	return err
}

func (r *Removal) survey(ctx context.Context) (s survey, err error) {
	s = survey{}
	for _, name := range r.stayers {
		if s[name], err = ask(ctx, r, readProgress, name, struct{}{}); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// leaverUnheard is content with one stayer. A repeated removal may find none that still follows the leaver.
func (r *Removal) leaverUnheard(start, now survey) (err error) {
	for name, p := range now {
		if h, follows := p.Peers[r.Region]; h.Until > start[name].Now {
			return nil
		} else if follows {
			err = fmt.Errorf("the agent of %s answers, but no region has caught up with it; see `idemesh status`, or stop that agent to remove the region as a lost one", r.Region)
		}
	}
	return err
}

func (r *Removal) stayerBehind(start, now survey) error {
	for _, name := range r.stayers {
		p, began := now[name], start[name].Now
		if p.Captured <= began {
			return fmt.Errorf("%s has not captured its own writes; see `idemesh status` there, and run the command again", name)
		}
		for _, other := range r.stayers {
			if h, follows := p.Peers[other]; follows && (h.Until <= began || h.Seq < start[other].Seq) {
				return fmt.Errorf("%s has not caught up with %s; see `idemesh status` there, and run the command again", name, other)
			}
		}
	}
	return nil
}

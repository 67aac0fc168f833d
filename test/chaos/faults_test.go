package chaos

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/mesh/failover"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh"
	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// fault is one entry of the schedule. It strikes a region, or the way from it to another.
type fault struct {
	faultKind
	region, other *localmesh.Region
	lasts         time.Duration
}

type faultKind struct {
	name string
	// Faults that take the same thing of one region take turns.
	takes  string
	strike func(*trial, context.Context, fault) error
}

var faultKinds = []faultKind{
	{"isolation", "links", (*trial).isolate},
	{"one-way cut", "links", onLinks(func(l *loopback.Link) { l.Cut() })},
	{"replication cut", "links", (*trial).cutReplication},
	{"hang", "links", onLinks(func(l *loopback.Link) { l.Hang() })},
	{"one-way hang", "links", onLinks(func(l *loopback.Link) { l.HangOneWay(loopback.ToClient) })},
	{"delay", "links", onLinks(func(l *loopback.Link) { l.Delay(300 * time.Millisecond) })},
	{"agent kill", "agent", (*trial).killAgent},
	{"Postgres crash", "server", (*trial).crashServer},
	{"dropped slot", "slots", (*trial).dropSlot},
	{"override", "override", (*trial).override},
}

// schedule deals the kinds like cards, so that even a short run has each of them.
func schedule(random *rand.Rand, regions []*localmesh.Region, count int, longest time.Duration) []fault {
	var faults []fault
	for len(faults) < count {
		for _, kind := range random.Perm(len(faultKinds)) {
			pair := random.Perm(len(regions))
			// Most are brief; a few outlast the lease and the agents' own timeouts.
			share := random.Float64()
			lasts := 100*time.Millisecond + time.Duration(share*share*share*float64(longest))
			faults = append(faults, fault{faultKinds[kind], regions[pair[0]], regions[pair[1]], lasts})
		}
	}
	return faults[:count]
}

// turn names what the fault waits for before it starts.
func (f fault) turn() string {
	if f.takes == "override" {
		return f.takes // Two at once could form a loop, which would be refused.
	}
	return f.takes + " of " + f.region.Name
}

func (f fault) String() string {
	return fmt.Sprintf("%s of %s (towards %s) for %v", f.name, f.region.Name, f.other.Name, f.lasts.Round(time.Millisecond))
}

func onLinks(harm func(*loopback.Link)) func(*trial, context.Context, fault) error {
	return func(t *trial, _ context.Context, f fault) error {
		path := t.mesh.Path(f.region, f.other)
		links := []*loopback.Link{path.Database, path.Agent, path.Gateway}
		for _, l := range links {
			harm(l)
		}
		time.Sleep(f.lasts)
		for _, l := range links {
			l.Delay(0)
		}
		return path.Heal()
	}
}

// cutReplication leaves HTTP working, which is when routing acts.
func (t *trial) cutReplication(_ context.Context, f fault) error {
	l := t.mesh.Path(f.region, f.other).Database
	l.Cut()
	time.Sleep(f.lasts)
	return l.Heal()
}

func (t *trial) isolate(_ context.Context, f fault) error {
	t.mesh.Isolate(f.region)
	time.Sleep(f.lasts)
	for _, path := range t.mesh.Paths() {
		if path.From != f.region && path.To != f.region {
			continue
		}
		if err := path.Heal(); err != nil {
			return err
		}
	}
	return nil
}

func (*trial) killAgent(_ context.Context, f fault) error {
	if err := f.region.Kill(); err != nil {
		return fmt.Errorf("the agent had ended by itself: %w", err)
	}
	time.Sleep(f.lasts)
	return f.region.Launch()
}

func (*trial) crashServer(ctx context.Context, f fault) error {
	f.region.DB.Server.Crash()
	time.Sleep(f.lasts / 4)
	return f.region.DB.Server.Restart(ctx)
}

// dropSlot waits until there is a slot to drop.
func (t *trial) dropSlot(ctx context.Context, f fault) error {
	return wait.Until(ctx, func() error {
		var dropped string
		return t.observers[f.region.Name].QueryRow(ctx, `
			SELECT pg_terminate_backend(active_pid, 2000), pg_drop_replication_slot(slot_name)::text FROM pg_replication_slots
			WHERE starts_with(slot_name, 'idemesh_' || $1 || '_')`, f.other.Name).Scan(nil, &dropped)
	})
}

// override is set and cleared through the agent of the region that takes over.
func (t *trial) override(ctx context.Context, f fault) error {
	err := wait.Until(ctx, func() error {
		set := failover.SetRequest{From: f.region.Name, To: f.other.Name, Reason: "chaos", Author: "chaos", Force: true}
		_, err := admin.Post[struct{}](ctx, f.other.Config, failover.Path, set)
		return err
	})
	if err != nil {
		return err
	}
	time.Sleep(f.lasts)
	return wait.Until(ctx, func() error {
		_, err := admin.Post[struct{}](ctx, f.other.Config, failover.Path+"/clear", failover.ClearRequest{From: f.region.Name, Author: "chaos"})
		var left int
		if t.observers[f.other.Name].QueryRow(ctx, "SELECT count(*) FROM idemesh.overrides").Scan(&left) == nil && left == 0 {
			return nil
		}
		return fmt.Errorf("the override is not cleared: %w", err)
	})
}

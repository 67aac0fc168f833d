package chaos

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"syscall"
	"time"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/mesh/failover"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh"
	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// fault is one entry of the schedule. It strikes a region, or the way from it to another.
type fault struct {
	faultKind
	region, other *localmesh.Region
	lasts         time.Duration
	// backwards is the direction of a clock step.
	backwards bool
	// slow are the scenes whose keys a promotion or restore finds pending.
	slow []scene
}

// part is something that only one fault at a time may take.
type part string

const (
	links  part = "links"
	agent  part = "agent"
	server part = "server"
	slots  part = "slots"
	// The mesh has only one of each of these. Two overrides at once could form a loop, which
	// would be refused, and the promises assume that one region at a time loses data.
	overrides part = "overrides"
	data      part = "data"
)

type faultKind struct {
	name   string
	takes  []part
	strike strike
}

type strike func(*trial, context.Context, fault) error

const clockFault = "clock step"

var faultKinds = []faultKind{
	{"isolation", []part{links}, (*trial).isolate},
	{"one-way cut", []part{links}, onLinks(func(l *loopback.Link) { l.Cut() })},
	{"replication cut", []part{links}, (*trial).cutReplication},
	{"hang", []part{links}, onLinks(func(l *loopback.Link) { l.Hang() })},
	{"one-way hang", []part{links}, onLinks(func(l *loopback.Link) { l.HangOneWay(loopback.ToClient) })},
	{"delay", []part{links}, onLinks(func(l *loopback.Link) { l.Delay(300 * time.Millisecond) })},
	{"agent kill", []part{agent}, whileKilled((*trial).outlast)},
	{"agent freeze", []part{agent}, whileFrozen((*trial).outlast)},
	{"agent kill and dropped slot", []part{agent, slots}, whileKilled((*trial).dropSlotMidway)},
	{"agent freeze and dropped slot", []part{agent, slots}, whileFrozen((*trial).dropSlotMidway)},
	{"Postgres crash", []part{server}, (*trial).crashServer},
	{"dropped slot", []part{slots}, (*trial).dropSlot},
	{"override", []part{overrides}, (*trial).override},
	{clockFault, []part{server}, (*trial).stepClock},
	{promotion, []part{server, data}, (*trial).promoteStandby},
	{restore, []part{server, agent, data}, (*trial).restoreBackup},
}

var upgradeKind = faultKind{"upgrade", []part{server, agent}, (*trial).upgradeRegion}

// schedule deals the kinds like cards, so that even a short run has each of them.
// A rolling upgrade comes on top, with a fault between each region and the next.
func (t *trial) schedule(random *rand.Rand) []fault {
	regions := t.mesh.Regions
	var faults []fault
	for len(faults) < t.faults {
		for _, kind := range random.Perm(len(faultKinds)) {
			pair := random.Perm(len(regions))
			// Most are brief; a few outlast the lease and the agents' own timeouts.
			share := random.Float64()
			lasts := 100*time.Millisecond + time.Duration(share*share*share*float64(t.longestFault))
			faults = append(faults, fault{faultKinds[kind], regions[pair[0]], regions[pair[1]], lasts, random.IntN(2) == 0, nil})
		}
	}
	faults = faults[:t.faults]
	// A trial opens with faults that cause no hold, or few refunds would go out.
	for opening, at := 0, 0; opening < t.faults/5; at++ {
		if f := faults[at]; !f.losesSlot() && f.name != clockFault {
			faults = slices.Insert(slices.Delete(faults, at, at+1), opening, f)
			opening++
		}
	}
	if t.upgradeFrom != "" {
		for i, region := range regions {
			faults = slices.Insert(faults, 2*i+1, fault{faultKind: upgradeKind, region: region, other: region})
		}
	}
	return faults
}

// mayStrike holds back the faults that look into the ledger until every region has one.
func (t *trial) mayStrike(f fault) bool {
	return t.outdated.Load() == 0 || !f.losesSlot()
}

// losesSlot is also true of a promotion or a restore.
func (f fault) losesSlot() bool {
	return slices.Contains(f.takes, slots) || slices.Contains(f.takes, data)
}

// parts names what the fault waits for before it starts.
func (f fault) parts() (names []string) {
	for _, p := range f.takes {
		if p == overrides || p == data {
			names = append(names, string(p))
		} else {
			names = append(names, string(p)+" of "+f.region.Name)
		}
	}
	return names
}

func (f fault) String() string {
	return fmt.Sprintf("%s of %s (towards %s) for %v", f.name, f.region.Name, f.other.Name, f.lasts.Round(time.Millisecond))
}

func onLinks(harm func(*loopback.Link)) strike {
	return func(t *trial, _ context.Context, f fault) error {
		path := t.mesh.Path(f.region, f.other)
		links := []*loopback.Link{path.Feed, path.Agent, path.Gateway}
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

// cutReplication leaves the other calls working, which is when routing acts.
func (t *trial) cutReplication(_ context.Context, f fault) error {
	l := t.mesh.Path(f.region, f.other).Feed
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

func (*trial) outlast(_ context.Context, f fault) error {
	time.Sleep(f.lasts)
	return nil
}

// whileKilled and whileFrozen stop only the agent. Its application goes on writing.
func whileKilled(meanwhile strike) strike {
	return func(t *trial, ctx context.Context, f fault) error {
		if err := f.region.Kill(); err != nil {
			return fmt.Errorf("the agent had ended by itself: %w", err)
		}
		return errors.Join(meanwhile(t, ctx, f), f.region.Launch())
	}
}

func whileFrozen(meanwhile strike) strike {
	return func(t *trial, ctx context.Context, f fault) error {
		process := f.region.Process()
		if err := process.Signal(syscall.SIGSTOP); err != nil {
			return fmt.Errorf("the agent had ended by itself: %w", err)
		}
		return errors.Join(meanwhile(t, ctx, f), process.Signal(syscall.SIGCONT))
	}
}

func (*trial) crashServer(ctx context.Context, f fault) error {
	f.region.DB.Server.Crash()
	time.Sleep(f.lasts / 4)
	return f.region.DB.Server.Restart(ctx)
}

// override is set and cleared through the agent of the region that takes over.
func (*trial) override(ctx context.Context, f fault) error {
	err := wait.Until(ctx, func() error {
		// A region that loses its data while cut off loses a clearing too. That override would now form a loop.
		if err := clearOverride(ctx, f.other, f.other.Name); err != nil {
			return err
		}
		set := failover.SetRequest{From: f.region.Name, To: f.other.Name, Reason: "chaos", Author: "chaos", Force: true}
		_, err := admin.Post[struct{}](ctx, f.other.Config, failover.Path, set)
		return err
	})
	if err != nil {
		return err
	}
	time.Sleep(f.lasts)
	return wait.Until(ctx, func() error { return clearOverride(ctx, f.other, f.region.Name) })
}

// clearOverride goes by the agent's answer: a restored table may lack an override that is still in force.
func clearOverride(ctx context.Context, through *localmesh.Region, from string) error {
	_, err := admin.Post[struct{}](ctx, through.Config, failover.Path+"/clear", failover.ClearRequest{From: from, Author: "chaos"})
	if refusal, ok := errors.AsType[*problem.Problem](err); ok && refusal.Status == http.StatusNotFound {
		return nil
	}
	return err
}

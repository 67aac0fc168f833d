package gossip

import (
	"context"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/mesh/failover/override"
	"github.com/idemesh/idemesh/internal/sandbox/loopback"

	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

const interval = 50 * time.Millisecond

func address(t *testing.T) string {
	reserved, err := loopback.ReservePort()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(reserved.Release)
	return reserved.Addr()
}

// start runs a region that the others know by its entry in addresses. The first secret encrypts.
func start(t *testing.T, region, listen string, addresses map[string]string, secrets ...string) (g *Gossip, stop func()) {
	cfg, logger := config.Default(), slog.New(slog.DiscardHandler)
	cfg.Region, cfg.Listen.Gossip, cfg.Secret, cfg.AcceptedSecrets = region, listen, secrets[0], secrets[1:]
	for name, addr := range addresses {
		cfg.Regions[name] = config.Region{Gossip: addr}
	}
	g = New(Options{
		Config: cfg, Overrides: override.NewBook(nil, logger), Interval: interval, Logger: logger,
		Report: func() Report { return Report{Version: listen} },
	})
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { g.Run(ctx) })
	t.Cleanup(running.Wait)
	return g, func() {
		cancel()
		running.Wait()
	}
}

func awaitAlive(t *testing.T, g *Gossip, want string) {
	t.Helper()
	wait.Equal(t, "the live regions at "+g.Config.Region, want, func() string {
		var alive []string
		for _, region := range g.View().Regions {
			if region.Alive {
				alive = append(alive, region.Region)
			}
		}
		return strings.Join(alive, "")
	})
}

func TestMeshReformsAfterAPartitionThatOutlastsItsMemory(t *testing.T) {
	t.Parallel()
	listen, addresses := map[string]string{}, map[string]string{}
	var links []*loopback.Link
	for _, region := range []string{"a", "b"} {
		listen[region] = address(t)
		// A link carries no UDP, so memberlist falls back on TCP.
		l, err := loopback.NewLink(listen[region])
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(l.Close)
		links, addresses[region] = append(links, l), l.Addr()
	}
	a, _ := start(t, "a", listen["a"], addresses, "secret")
	b, _ := start(t, "b", listen["b"], addresses, "secret")
	awaitAlive(t, a, "ab")
	for _, l := range links {
		l.Cut()
	}
	a.Overrides.Add([]override.Event{{ID: "1", From: "b", To: "a"}})
	// Suspicion lasts 12 intervals between two nodes, and probes slow down up to eightfold.
	wait.For(t, "a to forget b", func() bool { return *a.View().Regions[1].AgeSeconds > (8 * forgetAfter * interval).Seconds() })
	awaitAlive(t, b, "b")
	for _, l := range links {
		if err := l.Heal(); err != nil {
			t.Fatal(err)
		}
	}
	awaitAlive(t, a, "ab")
	awaitAlive(t, b, "ab")
	wait.Equal(t, "the override", "a", func() string { return b.Overrides.State().Targets["b"] })
}

func TestAgentReturnsAtANewAddress(t *testing.T) {
	t.Parallel()
	addresses := map[string]string{"a": address(t), "b": address(t)}
	a, _ := start(t, "a", addresses["a"], addresses, "secret")
	_, stop := start(t, "b", addresses["b"], addresses, "secret")
	awaitAlive(t, a, "ab")
	stop()
	addresses["b"] = address(t)
	b, _ := start(t, "b", addresses["b"], addresses, "secret")
	awaitAlive(t, b, "ab")
	wait.Equal(t, "the new agent's report", addresses["b"], func() string { return a.View().Regions[1].Version })
}

func TestOnlyHoldersOfAnAcceptedSecretTakePart(t *testing.T) {
	t.Parallel()
	addresses := map[string]string{"a": address(t), "b": address(t), "c": address(t)}
	c, _ := start(t, "c", addresses["c"], addresses, "other")
	c.Overrides.Add([]override.Event{{ID: "1", From: "a", To: "c"}})
	a, _ := start(t, "a", addresses["a"], addresses, "old", "new")
	_, stop := start(t, "b", addresses["b"], addresses, "new", "old")
	awaitAlive(t, a, "ab")
	stop()
	awaitAlive(t, a, "a")
	if a.View().Regions[2].AgeSeconds != nil || c.View().Regions[0].AgeSeconds != nil || len(a.Overrides.Events()) > 0 {
		t.Errorf("a has heard %+v and c %+v", a.View(), c.View())
	}
}

func TestEchoDoesNotKeepASilentRegionAlive(t *testing.T) {
	heard, made := newestReports{newest: map[string]datedReport{}}, time.Now()
	heard.hear(datedReport{Region: "b", Node: "b/1", Sequence: 7}, made)
	heard.hear(datedReport{Region: "b", Node: "b/1", Sequence: 7, Age: time.Second}, made.Add(time.Minute))
	if known, _ := heard.about("b", made.Add(time.Minute)); known.Age != time.Minute {
		t.Errorf("the report is %v old", known.Age)
	}
}

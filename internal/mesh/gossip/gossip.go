// Package gossip spreads liveness, lag figures and overrides through
// memberlist. Routing never waits for it, and takes no address from it.
package gossip

import (
	"cmp"
	"context"
	"crypto/rand"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/mesh/failover/override"
	"github.com/idemesh/idemesh/internal/mesh/peer"
)

// These count intervals.
const (
	// aliveFor leaves a report time to come by way of a third region.
	aliveFor      = 10
	pushPullEvery = 3
	rejoinAfter   = 3
	forgetAfter   = 10
)

// Options are a Gossip's parts.
type Options struct {
	Config    *config.Config
	Overrides *override.Book
	// Report answers from memory. It is sent every Interval.
	Report   func() Report
	Interval time.Duration
	Logger   *slog.Logger
}

// Gossip is one agent's part in the gossip. It is safe for concurrent use.
type Gossip struct {
	Options
	regions []string
	// node is new at each start, as memberlist refuses a known name at a new address.
	node  string
	heard newestReports
}

// New returns a Gossip whose view holds only this region until Run.
func New(opts Options) *Gossip {
	return &Gossip{
		Options: opts, regions: opts.Config.RegionNames(),
		node: opts.Config.Region + "/" + rand.Text()[:10], heard: newestReports{newest: map[string]datedReport{}},
	}
}

// Run gossips until ctx ends.
func (g *Gossip) Run(ctx context.Context) {
	list := g.awaitListener(ctx)
	if list == nil {
		return
	}
	var tasks sync.WaitGroup
	for _, region := range g.Config.Peers() {
		if g.Config.Regions[region].Gossip != "" {
			tasks.Go(func() { g.keepJoined(ctx, list, region) })
		}
	}
	g.sendReports(ctx, list)
	// No goodbye is sent: to the others, a region that stops is one that falls silent.
	_ = list.Shutdown() // It logs what fails, and returns nil.
	tasks.Wait()
}

// awaitListener waits for DNS, which may list an agent only once it is ready, and for the port, which a reload hands over.
func (g *Gossip) awaitListener(ctx context.Context) (list *memberlist.Memberlist) {
	began := time.Now()
	listening := loop.Loop{What: "gossip (check listen.gossip, and this region's gossip address)", Logger: g.Logger}
	listening.Run(ctx, loop.Every(0, func(context.Context) (err error) {
		if list, err = g.listen(); err != nil && time.Since(began) < g.Interval {
			return loop.ErrNotYet
		}
		return cmp.Or(err, loop.ErrDone)
	}))
	return list
}

func (g *Gossip) listen() (*memberlist.Memberlist, error) {
	// memberlist can advertise nothing but an IP address.
	advertised, err := net.ResolveTCPAddr("tcp", g.Config.Local().Gossip)
	if err != nil {
		return nil, err
	}
	bind, err := net.ResolveTCPAddr("tcp", g.Config.Listen.Gossip)
	if err != nil {
		return nil, err
	}
	settings := memberlist.DefaultWANConfig()
	keys := peer.DeriveKeys(g.Config.Secrets(), "gossip")
	if settings.Keyring, err = memberlist.NewKeyring(keys, keys[0]); err != nil {
		return nil, err
	}
	settings.Name, settings.Delegate = g.node, delegate{g}
	settings.BindPort = bind.Port
	if bind.IP != nil {
		settings.BindAddr = bind.IP.String()
	}
	settings.AdvertiseAddr, settings.AdvertisePort = advertised.IP.String(), advertised.Port
	settings.ProbeInterval, settings.ProbeTimeout = 2*g.Interval, g.Interval
	settings.PushPullInterval, settings.GossipToTheDeadTime = pushPullEvery*g.Interval, forgetAfter*g.Interval
	settings.GossipInterval, settings.TCPTimeout = g.Interval/2, 3*time.Second
	// It reports every failed probe, which the view says better.
	settings.Logger = slog.NewLogLogger(g.Logger.Handler(), slog.LevelDebug)
	return memberlist.Create(settings)
}

// keepJoined makes up for memberlist, which forgets a dead node and never looks for it again.
func (g *Gossip) keepJoined(ctx context.Context, list *memberlist.Memberlist, region string) {
	if !loop.Sleep(ctx, g.Interval) {
		return
	}
	joining := loop.Loop{What: "gossip with a region (check its agent, its gossip address and the secret)", Logger: g.Logger.With("peer", region)}
	joining.Run(ctx, loop.Every(g.Interval, func(context.Context) (err error) {
		if known, heard := g.heard.about(region, time.Now()); !heard || known.Age >= rejoinAfter*g.Interval {
			_, err = list.Join([]string{g.Config.Regions[region].Gossip})
		}
		return err
	}))
}

func (g *Gossip) sendReports(ctx context.Context, list *memberlist.Memberlist) {
	for sequence, running := uint64(1), true; running; sequence, running = sequence+1, loop.AwaitNext(ctx, g.Interval) {
		own := datedReport{Region: g.Config.Region, Node: g.node, Sequence: sequence, Report: g.Report()}
		g.heard.hear(own, time.Now())
		encoded := message{Reports: []datedReport{own}}.encode()
		for _, member := range list.Members() {
			if member.Name != g.node {
				_ = list.SendBestEffort(member, encoded) // The next push and pull repeats it.
			}
		}
	}
}

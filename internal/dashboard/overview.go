package dashboard

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/mesh/failover/override"
)

// overview is the whole mesh as this agent sees it.
type overview struct {
	Region string       `json:"region"`
	Caller admin.Caller `json:"caller"`
	// Tables are labels.
	Tables  []string `json:"tables"`
	Reasons []string `json:"reasons"`
	// Now lets the page work out ages whatever the browser's clock says.
	Now         time.Time    `json:"now"`
	StepSeconds float64      `json:"step_seconds"`
	Regions     []regionView `json:"regions"`
	override.Listing
	Health health `json:"health"`
}

func (d *Dashboard) overview(ctx context.Context, caller admin.Caller) overview {
	views := make([]regionView, len(d.watches))
	var looks sync.WaitGroup
	for i, w := range d.watches {
		looks.Go(func() { views[i] = w.look(ctx) })
	}
	looks.Wait()
	for _, heard := range d.Gossip.View().Regions {
		if at := slices.Index(d.regions, heard.Region); at >= 0 && heard.Alive && !views[at].Fresh {
			views[at].Gossip = &heard
		}
	}
	var tables []string
	for _, m := range d.Config.Mappings() {
		tables = append(tables, m.Label())
	}
	overrides := d.Overrides.State()
	return overview{
		Region: d.Config.Region, Caller: caller, Tables: tables, Reasons: compensation.Reasons(),
		Now: time.Now(), StepSeconds: step.Seconds(), Regions: views,
		Listing: overrides.Listing, Health: assess(d.Config.Region, views, overrides),
	}
}

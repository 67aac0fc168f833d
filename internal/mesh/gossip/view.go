package gossip

import (
	"sync"
	"time"
)

// View is the whole mesh as one agent has heard it.
type View struct {
	// Regions are sorted, and include this one.
	Regions []Region `json:"regions"`
}

// Region is the last that was heard from one region's agents.
type Region struct {
	Region string `json:"region"`
	// Alive means that an agent there has reported within the last few seconds.
	Alive bool `json:"alive"`
	// AgeSeconds is the age of the report, and nil if there has been none.
	AgeSeconds *float64 `json:"age_seconds"`
	Report
}

// Report is what an agent says of itself.
type Report struct {
	Version string `json:"version"`
	Peers   []Lag  `json:"peers"`
}

// Lag is how far the reporting region is behind one of its peers.
type Lag struct {
	Region string `json:"region"`
	// LagSeconds is nil if unknown.
	LagSeconds *float64 `json:"lag_seconds"`
	// Lagging means that routing treats the peer as past the SLO.
	Lagging bool `json:"lagging"`
}

// datedReport is a report on its way. It carries an age, not a time, as clocks differ.
type datedReport struct {
	Region   string        `json:"region"`
	Node     string        `json:"node"`
	Sequence uint64        `json:"sequence"`
	Age      time.Duration `json:"age"`
	Report   Report        `json:"report"`

	made time.Time
}

// newestReports keeps the newest report of each region.
type newestReports struct {
	mu     sync.Mutex
	newest map[string]datedReport
}

func (r *newestReports) hear(news datedReport, now time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	news.made = now.Add(-news.Age)
	known := r.newest[news.Region]
	// An echo seems younger than it is by its time in transit.
	echo := news.Node == known.Node && news.Sequence <= known.Sequence
	if !echo && news.made.After(known.made) {
		r.newest[news.Region] = news
	}
}

func (r *newestReports) about(region string, now time.Time) (datedReport, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	known, heard := r.newest[region]
	known.Age = now.Sub(known.made)
	return known, heard
}

// View answers from memory.
func (g *Gossip) View() View {
	var view View
	for _, name := range g.regions {
		region := Region{Region: name, Report: Report{Peers: []Lag{}}}
		if name == g.Config.Region {
			region.Alive, region.AgeSeconds, region.Report = true, new(0.0), g.Report()
		} else if known, heard := g.heard.about(name, time.Now()); heard {
			region.Alive, region.AgeSeconds, region.Report = known.Age < aliveFor*g.Interval, new(known.Age.Seconds()), known.Report
		}
		view.Regions = append(view.Regions, region)
	}
	return view
}

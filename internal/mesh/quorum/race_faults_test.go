package quorum_test

import "github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"

// fault is done to one region, and lasts for a stretch of keys.
type fault struct {
	name  string
	begin func(*api, *meshtest.Region) (end func())
}

var faults = []fault{
	{"isolation", func(a *api, r *meshtest.Region) func() { a.Isolate(r); return a.Heal }},
	{"agent killed", func(_ *api, r *meshtest.Region) func() { r.Kill(); return r.Start }},
	{"Postgres restarted", func(a *api, r *meshtest.Region) func() {
		a.must(r.DB.Server.Stop(a.t.Context()))
		return func() { a.must(r.DB.Server.Restart(a.t.Context())) }
	}},
	{"replication stopped", func(a *api, _ *meshtest.Region) func() { a.CutFeeds(); return a.Heal }},
	{"Postgres crashed", func(a *api, r *meshtest.Region) func() {
		r.DB.Server.Crash()
		return func() { a.must(r.DB.Server.Restart(a.t.Context())) }
	}},
	{"two regions cut apart", func(a *api, r *meshtest.Region) func() {
		for _, path := range a.Paths() {
			if path.From != r.Region && path.To != r.Region {
				path.Cut()
			}
		}
		return a.Heal
	}},
	{"agent stopped", func(_ *api, r *meshtest.Region) func() { r.Stop(); return r.Start }},
}

// promotion loses a whole stretch of the region's commits. They have not replicated either.
var promotion = fault{"promotion", func(a *api, r *meshtest.Region) func() {
	promote := a.fallBehind(r)
	a.awaitVoting(r)
	a.CutFeeds()
	return func() {
		promote()
		a.Heal()
	}
}}

// nthFault has one promotion for each region. Each copies all rows and grants, so more would be most of the run.
func nthFault(n, seed int) fault {
	if n == 3 || n == 13 || n == 23 {
		return promotion
	}
	return faults[(n+seed)%len(faults)]
}

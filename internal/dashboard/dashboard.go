// Package dashboard is the agent's web interface: the embedded page, and the
// JSON behind it, gathered from every region through peer calls. That JSON is
// private to the page, and may change with it.
package dashboard

import (
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/regionstatus"
	"github.com/idemesh/idemesh/internal/request/keyhistory"
)

// Options are the parts of the agent that the dashboard shows.
type Options struct {
	*regionstatus.Source
	Node  *peer.Node
	Pool  *pgxpool.Pool
	Queue *compensation.Queue
	Keys  keyhistory.Reader
}

// Dashboard answers browsers, and the dashboards of other regions.
type Dashboard struct {
	Options
	regions []string
	history *history
	onsets  onsets
	watches []*watch
	// searches holds a token for each key search that is under way.
	searches chan struct{}
	// running ends when Run does, and with it the calls that outlast a request.
	running context.Context
	stop    context.CancelFunc
}

// New returns a dashboard. It needs Mount and Run.
func New(opts Options) *Dashboard {
	d := &Dashboard{Options: opts, regions: opts.Config.RegionNames(), history: newHistory(time.Now()), searches: make(chan struct{}, maxSearches)}
	d.running, d.stop = context.WithCancel(context.Background())
	return d
}

// Mount adds the page's API to a mux that the caller guards, and the calls
// behind it to the node.
func (d *Dashboard) Mount(mux *http.ServeMux) {
	ask := share(d, "report", d.report)
	for _, region := range d.regions {
		d.watches = append(d.watches, &watch{region: region, ask: func() (regionReport, error) { return ask(d.running, region, struct{}{}) }})
	}
	mux.Handle("GET /dashboard/api/overview", admin.Serve(func(r *http.Request) (overview, error) { return d.overview(r.Context(), admin.CallerOf(r)), nil }))
	mux.Handle("GET /dashboard/api/key", admin.Serve(withQuery(d.readKey)))
	mux.Handle("GET /dashboard/api/keys", admin.Serve(withQuery(d.findKeys)))
	d.mountRecords(mux)
	d.mountWaiting(mux)
}

// Run records lag, throughput and the start of each finding until ctx ends.
func (d *Dashboard) Run(ctx context.Context) {
	defer d.stop()
	loop.Tick(ctx, sampleEvery, func() {
		s := sample{at: time.Now(), lagKnown: true, applied: d.Replicator.Applied(), counting: d.Replicator.Leading()}
		for _, region := range d.Config.Peers() {
			lag, known := d.Replicator.Lag(region)
			s.lag, s.lagKnown = max(s.lag, lag), s.lagKnown && known
		}
		d.history.add(s)
		d.onsets.note(d.reportOf(d.Replicator.Sampled()).findings(d.Config.Region, s.at))
	})
}

const (
	// databaseTimeout leaves a region time to say that its database hangs.
	databaseTimeout = 4 * time.Second
	callTimeout     = databaseTimeout + 2*time.Second
)

// share lets peers call answer, and returns a function that has any region,
// this one included, answer a question.
func share[Q, A any](d *Dashboard, name string, answer func(context.Context, Q) (A, error)) func(context.Context, string, Q) (A, error) {
	name = "dashboard/" + name
	here := func(ctx context.Context, _ string, question Q) (A, error) {
		ctx, cancel := context.WithTimeout(ctx, databaseTimeout)
		defer cancel()
		return answer(ctx, question)
	}
	peer.Handle(d.Node, name, here)
	return func(ctx context.Context, region string, question Q) (none A, err error) {
		switch {
		case region == d.Config.Region:
			return here(ctx, region, question)
		case !slices.Contains(d.regions, region):
			return none, problem.New(http.StatusNotFound, "not-found", "the mesh has no region %.40q", region)
		}
		ctx, cancel := context.WithTimeout(ctx, callTimeout)
		defer cancel()
		return peer.Call[A](ctx, d.Node, region, name, question)
	}
}

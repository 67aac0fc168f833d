// Package forward carries out the routing decision for HTTP requests: it
// watches lag, looks keys up here and at peers, and forwards.
package forward

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httputil"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop/batch"
	"github.com/idemesh/idemesh/internal/mesh/failover/override"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/admission"
	"github.com/idemesh/idemesh/internal/request/requestkey"
	"github.com/idemesh/idemesh/routing"
)

// Every answer to a routed request says which region served it, and why.
const (
	RegionHeader = "Idemesh-Region"
	ReasonHeader = "Idemesh-Route"
)

// Options are a Router's parts. The caller runs Overrides and the source of Lag.
type Options struct {
	Config *config.Config
	Store  *ledger.Store
	// Lag answers from memory; false means unknown.
	Lag       func(peer string) (time.Duration, bool)
	Overrides *override.Book
	Node      *peer.Node
	// Gate admits the requests of Wrap.
	Gate       *admission.Gate
	Logger     *slog.Logger
	Registerer prometheus.Registerer
	// Embedded is set behind the application's own listener, where certificates are its business.
	Embedded bool
}

// Router picks the region for each request. It is safe for concurrent use.
type Router struct {
	Options
	gates    []*lagGate
	breakers map[string]*breaker
	gateways []string
	proxies  map[string]*httputil.ReverseProxy
	outbound *Transport
	metrics  *metrics
	replays  recentReplays
	// bidder and rows serve quorum routes with mode route.
	bidder *quorum.Bidder
	rows   *batch.Queue[keytable.Key, ledger.Record]
}

// New returns a router. It needs Run.
func New(opts Options) *Router {
	cfg := opts.Config
	rt := &Router{Options: opts, breakers: map[string]*breaker{cfg.Region: {}}}
	for _, region := range cfg.Peers() {
		rt.gates = append(rt.gates, &lagGate{peer: region, slo: cfg.LagSLO, recoverAfter: cfg.Routing.RecoverAfter})
		rt.breakers[region] = &breaker{}
	}
	rt.prepareForwards()
	rt.metrics = newMetrics(rt)
	return rt
}

// Run watches lag and probes silent regions until ctx ends.
func (rt *Router) Run(ctx context.Context) {
	var tasks sync.WaitGroup
	for region := range rt.breakers {
		tasks.Go(func() { rt.probeWhileOpen(ctx, region) })
	}
	rt.watchLag(ctx)
	tasks.Wait()
	rt.outbound.CloseIdleConnections()
}

// Handler serves a request in this region. key is empty if the request has none.
type Handler func(w http.ResponseWriter, r *http.Request, key keytable.Key)

// Wrap calls next for the requests that this region is to serve, and forwards
// or refuses the others.
func (rt *Router) Wrap(keys *requestkey.Reader, next Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !config.Keyed(r.Method) {
			next(w, r, "")
			return
		}
		rt.Gate.Serve(w, r, keys.Lane(r), func(r *http.Request) { rt.route(w, r, keys, next) })
	})
}

func (rt *Router) route(w http.ResponseWriter, r *http.Request, keys *requestkey.Reader, next Handler) {
	r, key, refusal := keys.Read(w, r)
	var from routing.Arrival
	if refusal == nil {
		r, from, refusal = rt.arrival(w, r, key)
	}
	if refusal != nil {
		problem.Refuse(w, r, refusal)
		return
	}
	d, refusal := rt.choose(r.Context(), key, from, keys)
	switch d.Action {
	case routing.Forward:
		rt.Forward(w, r, key, d.Region, d.Reason)
	case routing.Refuse:
		rt.setRoutingHeaders(w, d.Reason)
		problem.Refuse(w, r, refusal)
	default:
		rt.setRoutingHeaders(w, d.Reason)
		next(w, r, key)
	}
}

func (rt *Router) setRoutingHeaders(w http.ResponseWriter, reason routing.Reason) {
	w.Header()[RegionHeader] = []string{rt.Config.Region}
	w.Header()[ReasonHeader] = []string{string(reason)}
}

// mergeFailed refuses a request whose key is known to have run elsewhere, but
// could be neither followed there nor brought here.
const mergeFailed routing.Reason = "merge_failed"

// overloaded refuses a request that got no turn to look its key up.
var overloaded = routing.Decision{Action: routing.Refuse, Reason: "overloaded"}

// choose returns a final decision, with any merge that it asks for done.
func (rt *Router) choose(ctx context.Context, key keytable.Key, from routing.Arrival, keys *requestkey.Reader) (d routing.Decision, refusal *problem.Problem) {
	// Where the application keeps its table behind a quorum route, every request goes to the one region that holds its key.
	if key != "" && keys.Quorum && !keys.Replays {
		d, refusal = rt.place(ctx, key, keys.TTL)
	} else {
		d = rt.decide(ctx, key, from, keys.Quorum)
	}
	if refusal != nil {
		d.Action = routing.Refuse
	} else if d.Action == routing.Refuse {
		refusal = refusalFor(d)
	}
	rt.metrics.decisions.WithLabelValues(string(d.Action), string(d.Reason)).Inc()
	return d, refusal
}

// decide goes by lag and overrides.
func (rt *Router) decide(ctx context.Context, key keytable.Key, arrival routing.Arrival, voted bool) routing.Decision {
	s := routing.Situation{
		Region:            rt.Config.Region,
		Arrival:           arrival,
		Keyless:           key == "",
		Quorum:            voted,
		Lagging:           rt.Lagging(),
		Overrides:         rt.targets(),
		Gateways:          rt.gateways,
		Sightings:         map[string]routing.LookupResult{},
		RefuseUnreachable: rt.Config.OnUnreachable == config.Refuse,
	}
	d := routing.Decide(s)
	if d.Action == routing.Look && !admission.Of(ctx).Turn(ctx, func() { d = rt.investigate(ctx, key, s) }) {
		d = overloaded
	}
	return d
}

// investigate is decide for a key that must be looked up.
func (rt *Router) investigate(ctx context.Context, key keytable.Key, s routing.Situation) routing.Decision {
	var deleted []crdt.Version
	d := routing.Decide(s)
	for ; d.Action == routing.Look; d = routing.Decide(s) {
		// This region is always asked first.
		deleted = append(deleted, rt.look(ctx, key, d.Ask, s.Sightings)...)
		ignoreDeleted(s.Sightings, deleted)
	}
	if d.Merge != "" && !rt.bring(ctx, key, d.Merge) {
		return routing.Decision{Action: routing.Refuse, Reason: mergeFailed, Region: d.Merge}
	}
	if here := s.Sightings[cmp.Or(d.Merge, rt.Config.Region)]; d.Action == routing.Serve && here.State == routing.Completed {
		// The application may replay it by itself.
		rt.NoteReplay(ctx, key, here.Stamp, func(v *crdt.Version) bool { return v.Origin == here.Origin && v.Born == here.Born })
	}
	return d
}

// targets leaves out an override that has outlasted its region.
func (rt *Router) targets() map[string]string {
	targets := rt.Overrides.State().Targets
	for from := range targets {
		if _, known := rt.Config.Regions[from]; !known {
			targets = maps.Clone(targets)
			delete(targets, from)
		}
	}
	return targets
}

func refusalFor(d routing.Decision) *problem.Problem {
	code, detail := "region-unreachable", "Region %s may have seen this key and cannot be asked."
	switch d.Reason {
	case overloaded.Reason:
		return admission.ErrOverloaded
	case routing.OriginUnreachable:
		detail = "This key is in progress in region %s, which cannot be reached."
	case mergeFailed:
		code, detail = "merge-failed", "Region %s has seen this key, but its answer cannot be fetched."
	}
	return problem.New(http.StatusServiceUnavailable, code, detail+" Nothing ran. Retry with the same key.", d.Region).RetryAfter(time.Second)
}

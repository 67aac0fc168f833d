package forward

import (
	"context"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"
	"time"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/routing"
)

// forwardHeader is "REASON HOPS SIGNATURE". HOPS is one "+" for each forward.
const forwardHeader = "Idemesh-Forward"

// maxUnverifiedHops ends a loop between regions that cannot verify each
// other's forwards. A client that forges the count harms only itself.
const maxUnverifiedHops = 3

// arrived is kept in the context of a request that came with forwardHeader.
type arrived struct {
	verified bool
	hops     string
}

type arrivedKey struct{}

func forwardSubject(r *http.Request, key keytable.Key, reason routing.Reason) []string {
	return []string{"forward", string(reason), r.Method, originalURL(r).RequestURI(), string(key)}
}

// originalURL undoes http.StripPrefix and its kind: the peer's own will strip again.
func originalURL(r *http.Request) *url.URL {
	if original, err := url.ParseRequestURI(r.RequestURI); err == nil {
		return original
	}
	return r.URL
}

// arrival finds out how r arrived, and returns it without forwardHeader.
func (rt *Router) arrival(r *http.Request, key keytable.Key) (*http.Request, routing.Arrival) {
	values := r.Header[forwardHeader]
	if len(values) == 0 {
		return r, routing.FromClient
	}
	reason, rest, _ := strings.Cut(values[0], " ")
	hops, signature, _ := strings.Cut(rest, " ")
	_, err := rt.Node.Verify(signature, forwardSubject(r, key, routing.Reason(reason))...)
	r = r.Clone(context.WithValue(r.Context(), arrivedKey{}, arrived{err == nil, strings.Repeat("+", strings.Count(hops, "+"))}))
	delete(r.Header, forwardHeader)
	switch {
	case err != nil:
		rt.metrics.ignored.Inc()
		rt.Logger.Debug("ignored a request's claim to be forwarded", "error", err)
		return r, routing.FromClient
	case routing.Reason(reason) == routing.Override:
		return r, routing.FromDrain
	}
	return r, routing.FromPeer
}

// signForward returns the forwardHeader with which region will serve r.
func (rt *Router) signForward(r *http.Request, key keytable.Key, region string, reason routing.Reason) (string, *problem.Problem) {
	how, _ := r.Context().Value(arrivedKey{}).(arrived)
	if len(how.hops) >= maxUnverifiedHops {
		return "", problem.New(http.StatusLoopDetected, "forward-loop",
			"Regions keep forwarding this request to each other. Nothing ran. Their secrets, clocks or routes must be brought into line.")
	}
	return string(reason) + " " + how.hops + "+ " + rt.Node.Sign(region, forwardSubject(r, key, reason)...), nil
}

func (rt *Router) prepareForwards() {
	rt.outbound = rt.Node.NewTransport()
	rt.outbound.ResponseHeaderTimeout = rt.Config.Routing.ForwardTimeout
	rt.proxies = map[string]*httputil.ReverseProxy{}
	for _, region := range rt.Config.Peers() {
		if target, err := url.Parse(rt.Config.Regions[region].Gateway); err == nil && target.Host != "" {
			rt.gateways = append(rt.gateways, region)
			rt.proxies[region] = NewProxy(target, rt.outbound, rt.Logger)
		}
	}
}

// MayForward reports whether the request that ctx belongs to may go on to
// region: a peer with a gateway that no override drains, one hop at most.
func (rt *Router) MayForward(ctx context.Context, region string) bool {
	how, _ := ctx.Value(arrivedKey{}).(arrived)
	return !how.verified && rt.proxies[region] != nil && rt.targets()[region] == ""
}

// Forward answers r with what region, for which MayForward holds, makes of it.
// Whatever happens, the request must not be run here afterwards.
func (rt *Router) Forward(w http.ResponseWriter, r *http.Request, key keytable.Key, region string, reason routing.Reason) {
	proof, refusal := rt.signForward(r, key, region, reason)
	if refusal != nil {
		rt.setRoutingHeaders(w, reason)
		problem.Refuse(w, r, refusal)
		return
	}
	r = r.Clone(r.Context())
	r.URL = originalURL(r)
	r.Header.Set(forwardHeader, proof)

	proxy := *rt.proxies[region]
	proxy.ModifyResponse = func(resp *http.Response) error {
		rt.metrics.forwards.WithLabelValues(region, "answered").Inc()
		w.Header().Del(RegionHeader)
		w.Header().Del(ReasonHeader)
		if resp.Header.Get(RegionHeader) == "" {
			resp.Header.Set(RegionHeader, region)
		}
		resp.Header.Set(ReasonHeader, string(reason))
		return nil
	}
	proxy.ErrorHandler = func(w http.ResponseWriter, _ *http.Request, err error) {
		outcome, failure := "lost", problem.New(http.StatusBadGateway, "forward-unanswered",
			"The request was forwarded to region %s and no answer came. It may have run. Retry with the same key.", region)
		if NotSent(err) {
			outcome, failure = "not_sent", problem.New(http.StatusServiceUnavailable, "region-unreachable",
				"This request belongs to region %s, which cannot be reached. Nothing ran. Retry with the same key.", region)
		}
		rt.metrics.forwards.WithLabelValues(region, outcome).Inc()
		rt.Logger.Warn("a forward failed", "peer", region, "key", key.String(), "outcome", outcome, "error", err)
		rt.setRoutingHeaders(w, reason)
		problem.Write(w, failure.RetryAfter(time.Second))
	}
	proxy.ServeHTTP(w, r)
}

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

func (rt *Router) prepareForwards() {
	outbound := rt.Node.NewTransport()
	outbound.ResponseHeaderTimeout = rt.Config.Routing.ForwardTimeout
	rt.outbound = WithGRPC(outbound)
	rt.outbound.grpc.DialTLSContext = rt.Node.Certificates.Dialer("h2")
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
	var digest string
	// A body of unknown length may be a stream, and a large one does not fit in memory.
	if r.ContentLength >= 0 && r.ContentLength <= int64(rt.Config.Requests.MaxBody) {
		var refusal *problem.Problem
		if r, digest, refusal = rt.digestBody(w, r); refusal != nil {
			problem.Refuse(w, r, refusal)
			return
		}
	}
	rt.send(w, r, key, region, reason, rt.sign(r, key, region, reason, digest))
}

// ForwardIfDrained forwards r if an override drains this region, and reports whether it did.
// It needs neither Store nor Lag, and so serves an agent that is waiting for its database.
func (rt *Router) ForwardIfDrained(w http.ResponseWriter, r *http.Request) bool {
	target := rt.targets()[rt.Config.Region]
	// A request for a key that this region holds would only come back.
	if rt.proxies[target] == nil || strings.HasPrefix(r.Header.Get(forwardHeader), string(routing.QuorumHolder)+" ") {
		return false
	}
	r, _, _ = rt.arrival(nil, r, "") // For the count of hops.
	rt.send(w, r, "", target, routing.Override, unsigned)
	return true
}

func (rt *Router) send(w http.ResponseWriter, r *http.Request, key keytable.Key, region string, reason routing.Reason, signature string) {
	header, refusal := proof(r, reason, signature)
	if refusal != nil {
		rt.setRoutingHeaders(w, reason)
		problem.Refuse(w, r, refusal)
		return
	}
	r = r.Clone(r.Context())
	r.URL = originalURL(r)

	proxy := *rt.proxies[region]
	proxy.Rewrite = func(out *httputil.ProxyRequest) {
		rt.proxies[region].Rewrite(out)
		out.Out.Header.Set(forwardHeader, header) // Only now, or the client's Connection header could remove it.
	}
	proxy.ModifyResponse = func(resp *http.Response) error {
		if err := ReadAhead(resp, int64(rt.Config.Requests.MaxResponse)); err != nil {
			return err
		}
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

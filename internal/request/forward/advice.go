package forward

import (
	"net/http"
	"strings"

	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/requestkey"
	"github.com/idemesh/idemesh/routing"
)

// Advice is a decision for someone else's proxy to carry out.
type Advice struct {
	// Action is serve or forward.
	Action routing.Action `json:"action"`
	Region string         `json:"region"`
	Reason routing.Reason `json:"reason"`
	// URL is where to forward to, with Forward as the Idemesh-Forward header.
	URL     string `json:"url,omitempty"`
	Forward string `json:"forward,omitempty"`
}

// Advise decides r as Wrap would, and leaves the rest to the caller. keys is
// nil for a request that matches no route. Nothing is written to w.
func (rt *Router) Advise(w http.ResponseWriter, r *http.Request, keys *requestkey.Reader) (Advice, *problem.Problem) {
	if keys == nil {
		return Advice{Action: routing.Serve, Region: rt.Config.Region, Reason: routing.NoKey}, nil
	}
	key, refusal := keys.ReadDescribed(w, r)
	if refusal != nil {
		return Advice{}, refusal
	}
	r, from, _ := rt.arrival(nil, r, key)
	d, refusal := rt.choose(r.Context(), key, from, keys)
	advice := Advice{Action: d.Action, Region: d.Region, Reason: d.Reason}
	switch d.Action {
	case routing.Refuse:
		return Advice{}, refusal
	case routing.Forward:
		advice.URL = strings.TrimRight(rt.Config.Regions[d.Region].Gateway, "/") + originalURL(r).RequestURI()
		advice.Forward, refusal = proof(r, d.Reason, rt.sign(r, key, d.Region, d.Reason, ""))
	}
	return advice, refusal
}

// SetHeaders repeats the advice for proxies that read no body.
func (a Advice) SetHeaders(header http.Header) {
	header.Set("Idemesh-Action", string(a.Action))
	header.Set(RegionHeader, a.Region)
	header.Set(ReasonHeader, string(a.Reason))
	if a.Action == routing.Forward {
		header.Set("Idemesh-Url", a.URL)
		header.Set(forwardHeader, a.Forward)
	}
}

package gateway

import (
	"context"
	"net/http"
	"net/http/httputil"
	"time"

	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/forward"
)

const (
	allowOrigin      = "Access-Control-Allow-Origin"
	allowCredentials = "Access-Control-Allow-Credentials"
	preflightTimeout = 2 * time.Second
)

func crossesOrigins(r *http.Request) bool {
	return r.Header["Origin"] != nil && r.Header.Get("Sec-Fetch-Site") != "same-origin"
}

// allowBrowser lets a browser read the answers that never pass through the application's
// CORS handling: errors, replays and statuses. It asks the application, as a browser would.
func (g *Gateway) allowBrowser(r *http.Request, header http.Header) {
	replayHeader := g.Config.Requests.ReplayHeader
	isError := header[problem.Header] != nil
	if !isError && !g.asksStatus(r) && header.Get(replayHeader) == "" {
		return
	}
	if header[allowOrigin] == nil {
		header.Add("Vary", "Origin")
		if policy, known := g.upstream.preflight(r); known {
			header[allowOrigin], header[allowCredentials] = policy[allowOrigin], policy[allowCredentials]
		} else if isError {
			// The application is down, which is what most errors say. They hold none of its data.
			header[allowOrigin], header[allowCredentials] = r.Header["Origin"][:1], []string{"true"}
		}
	}
	if header[allowOrigin] != nil {
		header.Add("Access-Control-Expose-Headers", replayHeader+", Retry-After, "+problem.Header+", "+forward.RegionHeader+", "+forward.ReasonHeader)
	}
}

// preflight returns the headers with which the application answers a browser that asks whether it may send r.
func (u *upstream) preflight(r *http.Request) (policy http.Header, known bool) {
	ctx, cancel := context.WithTimeout(r.Context(), preflightTimeout)
	defer cancel()
	call := (&http.Request{Method: http.MethodOptions, URL: new(*r.URL), Header: http.Header{
		"Origin": r.Header["Origin"], "Access-Control-Request-Method": {r.Method},
	}}).WithContext(ctx)
	u.unkeyed.Rewrite(&httputil.ProxyRequest{In: r, Out: call})
	resp, err := u.reused.RoundTrip(call)
	if err != nil {
		return nil, false
	}
	defer resp.Body.Close()
	return resp.Header, resp.StatusCode < 500
}

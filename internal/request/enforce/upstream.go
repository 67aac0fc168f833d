package enforce

import (
	"context"
	"errors"
	"net/http"
	"net/http/httputil"

	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/forward"
)

// Upstream makes a proxy say whether a request that it could not complete may
// have run. Its own error answers would otherwise be stored as the application's.
func Upstream(proxy *httputil.ReverseProxy) http.Handler {
	explain := proxy.ErrorHandler
	proxy.ErrorHandler = func(w http.ResponseWriter, r *http.Request, err error) {
		ctx := r.Context()
		if forward.NotSent(err) {
			MarkNotRun(ctx)
		} else {
			MarkInDoubt(ctx)
		}
		if errors.Is(context.Cause(ctx), context.DeadlineExceeded) {
			problem.Write(w, problem.New(http.StatusGatewayTimeout, "upstream-timeout", "The application did not answer in time. The request may have run."))
			return
		}
		explain(w, r, err)
	}
	return proxy
}

package gateway

import (
	"net/http"
	"net/url"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/requestkey"
)

// ServeDecision tells another proxy where a request should go. r carries that
// request's headers, and its method, path and host in X-Forwarded-* headers.
// It may carry the body too, which matters only if the key is there.
// That proxy is trusted with the tenant, so gateway.auth is not asked. It needs Start.
func (g *Gateway) ServeDecision(w http.ResponseWriter, r *http.Request) {
	subject := r.Clone(r.Context())
	subject.Method = r.Header.Get("X-Forwarded-Method")
	subject.Host = r.Header.Get("X-Forwarded-Host")
	subject.RequestURI = r.Header.Get("X-Forwarded-Uri")
	var err error
	if subject.URL, err = url.ParseRequestURI(subject.RequestURI); err != nil || subject.Method == "" {
		problem.Write(w, problem.New(http.StatusBadRequest, "bad-request",
			"Describe the request in headers, as in X-Forwarded-Method: POST and X-Forwarded-Uri: /payments."))
		return
	}
	if matched := g.match(subject); matched != nil {
		g.Gate.Serve(w, subject, matched.keys.Lane(subject), func(r *http.Request) { g.advise(w, r, matched.keys) })
	} else {
		g.advise(w, subject, nil)
	}
}

func (g *Gateway) advise(w http.ResponseWriter, r *http.Request, keys *requestkey.Reader) {
	advice, refusal := g.router.Advise(w, r, keys)
	if refusal != nil {
		problem.Write(w, refusal)
		return
	}
	advice.SetHeaders(w.Header())
	admin.WriteJSON(w, advice)
}

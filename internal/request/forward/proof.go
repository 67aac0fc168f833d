package forward

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/fingerprint"
	"github.com/idemesh/idemesh/internal/request/requestkey"
	"github.com/idemesh/idemesh/routing"
)

const (
	// forwardHeader is "REASON HOPS SIGNATURE". HOPS is one "+" for each forward.
	// The signature's note, if it has one, is the digest of the body.
	forwardHeader = "Idemesh-Forward"
	// unsigned stands for the signature where the sender cannot read the key. The receiver routes the request anew.
	unsigned = "unsigned"
	// maxUnverifiedHops ends a loop between regions that cannot verify each
	// other's forwards. A client that forges the count harms only itself.
	maxUnverifiedHops = 3
)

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

var errOtherBody = errors.New("the body is not the one that was signed")

// arrival finds out how r arrived, and returns it without forwardHeader.
// w is nil where r only describes a request, and so has no body or certificate to check.
func (rt *Router) arrival(w http.ResponseWriter, r *http.Request, key keytable.Key) (*http.Request, routing.Arrival, *problem.Problem) {
	values := r.Header[forwardHeader]
	if len(values) == 0 {
		return r, routing.FromClient, nil
	}
	reason, rest, _ := strings.Cut(values[0], " ")
	hops, signature, _ := strings.Cut(rest, " ")
	signedBody, err := rt.Node.Verify(signature, forwardSubject(r, key, routing.Reason(reason))...)
	if err == nil && w != nil && !rt.Embedded {
		if err = rt.Node.Certificates.Check(r.TLS); err != nil {
			w.Header().Set("Connection", "close") // Only a new connection can bring a new certificate.
		}
	}
	if signedBody != "" && w != nil {
		var digest string
		var refusal *problem.Problem
		if r, digest, refusal = rt.digestBody(w, r); refusal != nil {
			return r, routing.FromClient, refusal
		} else if digest != signedBody {
			err = errOtherBody
		}
	}
	r = r.Clone(context.WithValue(r.Context(), arrivedKey{}, arrived{err == nil, strings.Repeat("+", strings.Count(hops, "+"))}))
	delete(r.Header, forwardHeader)
	switch {
	case signature == unsigned:
	case err != nil:
		rt.metrics.ignored.Inc()
		rt.Logger.Debug("ignored a request's claim to be forwarded", "error", err)
	case routing.Reason(reason) == routing.Override:
		return r, routing.FromDrain, nil
	default:
		return r, routing.FromPeer, nil
	}
	return r, routing.FromClient, nil
}

// digestBody also returns a copy of r whose body can still be read.
func (rt *Router) digestBody(w http.ResponseWriter, r *http.Request) (*http.Request, string, *problem.Problem) {
	r, body, refusal := requestkey.Buffer(w, r, int64(rt.Config.Requests.MaxBody))
	return r, fingerprint.Of(body), refusal
}

// sign returns the signature with which region will serve r. digest is that of the body, or "".
func (rt *Router) sign(r *http.Request, key keytable.Key, region string, reason routing.Reason, digest string) string {
	return rt.Node.Sign(region, digest, forwardSubject(r, key, reason)...)
}

// proof returns the forwardHeader for r's next hop.
func proof(r *http.Request, reason routing.Reason, signature string) (string, *problem.Problem) {
	how, _ := r.Context().Value(arrivedKey{}).(arrived)
	if len(how.hops) >= maxUnverifiedHops {
		return "", problem.New(http.StatusLoopDetected, "forward-loop",
			"Regions keep forwarding this request to each other. Nothing ran. Their secrets, clocks or routes must be brought into line.")
	}
	return string(reason) + " " + how.hops + "+ " + signature, nil
}

package enforce

import (
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/fingerprint"
)

// Routers redirect a path to their own spelling of it, and the client follows with the same
// key. The redirect must not use the key up, and a retry of the first spelling is the same request.

// payload is what a request asks for.
type payload struct {
	fingerprint string
	// respelled, if not nil, gives its fingerprints under the spellings that a router may redirect it to.
	respelled func() []string
}

func payloadOf(r *http.Request, body []byte, limit int64) (payload, *problem.Problem) {
	own, refusal := fingerprint.Request(r, body, limit)
	return payload{own, sync.OnceValue(func() (others []string) {
		plain := path.Clean(r.URL.EscapedPath())
		for _, spelling := range slices.Compact([]string{plain, strings.ToLower(plain)}) {
			for _, slash := range []string{"", "/"} {
				if target, err := url.ParseRequestURI(spelling + slash); err == nil {
					target.RawQuery = r.URL.RawQuery
					other, _ := fingerprint.Request(&http.Request{Method: r.Method, URL: target, Header: r.Header}, body, limit) // The body passed above.
					others = append(others, other)
				}
			}
		}
		return others
	})}, refusal
}

// is reports whether a row with this fingerprint was claimed for the same request.
func (p payload) is(stored string) bool {
	return stored == p.fingerprint || p.respelled != nil && slices.Contains(p.respelled(), stored)
}

// respells reports whether an answer only sends the request to another spelling of its own
// address. A redirect to anywhere else may follow a charge: some frameworks use 307 for every redirect.
func respells(asked *url.URL, status int, header http.Header) bool {
	if status != http.StatusMovedPermanently && status != http.StatusTemporaryRedirect && status != http.StatusPermanentRedirect {
		return false
	}
	location := header.Get("Location")
	target, err := asked.Parse(location)
	if location == "" || err != nil {
		return false
	}
	// A form may be sent back to its own page after it ran. Only a redirect that keeps the method can mean another scheme or host.
	if target.EscapedPath() == asked.EscapedPath() && (status == http.StatusMovedPermanently || target.Host == asked.Host) {
		return false
	}
	return strings.EqualFold(path.Clean(target.Path), path.Clean(asked.Path)) &&
		target.Query().Encode() == asked.Query().Encode() && target.Fragment == ""
}

package gateway

import (
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/idemesh/idemesh/internal/config"
)

// match returns r's route, if it has one.
func (g *Gateway) match(r *http.Request) *route {
	if !config.Keyed(r.Method) {
		return nil
	}
	host := strings.TrimSuffix(strings.Replace(strings.ToLower(r.Host), ".:", ":", 1), ".") // A name may end in a dot.
	matched := g.matchAnySlashes(&http.Request{Method: r.Method, Host: host, URL: r.URL})
	// A pattern with capitals that matches as it stands is the closer one.
	if strings.ToLower(r.URL.Path) == r.URL.Path || matched != nil && !matched.settings.IgnoresCase() && matched.settings.Match != matched.settings.LowerPattern() {
		return matched
	}
	if folded := g.matchAnySlashes(&http.Request{Method: r.Method, Host: host, URL: lowerPath(r.URL)}); folded != nil && folded.settings.IgnoresCase() {
		return folded
	}
	return matched
}

// lowerPath also lowers escaped letters, and keeps an escaped slash within its segment.
func lowerPath(u *url.URL) *url.URL {
	segments := strings.Split(u.EscapedPath(), "/")
	for i, segment := range segments {
		plain, _ := url.PathUnescape(segment) // EscapedPath's escapes are valid.
		segments[i] = url.PathEscape(strings.ToLower(plain))
	}
	return &url.URL{Path: strings.ToLower(u.Path), RawPath: strings.Join(segments, "/")}
}

// matchAnySlashes never redirects, as ServeMux would.
func (g *Gateway) matchAnySlashes(r *http.Request) *route {
	if matched := g.matchExactly(r); matched != nil {
		return matched
	}
	// The application may well take //payments, /payments/ and /payments for one
	// another, and an escaped slash for part of a segment or for a slash.
	for _, escaped := range slices.Compact([]string{r.URL.EscapedPath(), (&url.URL{Path: r.URL.Path}).EscapedPath()}) {
		clean := path.Clean("/" + escaped)
		spellings := []string{clean, clean + "/"}
		if strings.HasSuffix(escaped, "/") {
			slices.Reverse(spellings)
		}
		for _, spelling := range spellings {
			plain, _ := url.PathUnescape(spelling) // EscapedPath's escapes are valid.
			if matched := g.matchExactly(&http.Request{Method: r.Method, Host: r.Host, URL: &url.URL{Path: plain, RawPath: spelling}}); matched != nil {
				return matched
			}
		}
	}
	return nil
}

func (g *Gateway) matchExactly(r *http.Request) *route {
	handler, _ := g.patterns.Handler(r)
	matched, _ := handler.(*route)
	return matched
}

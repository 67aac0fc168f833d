package requestkey

import (
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// KeepHeaders returns r without those names in its Connection header that say who sent which request.
// A proxy drops all that is listed there, so the application or a peer would see another request than was checked.
func (s *Spec) KeepHeaders(r *http.Request) *http.Request {
	listed := r.Header["Connection"]
	needed := []string{s.Key.Header, s.TenantFrom.Header, s.TenantFrom.Credential, "Authorization", "Content-Type", "Content-Encoding"}
	if !slices.ContainsFunc(needed, func(name string) bool { return httpguts.HeaderValuesContainsToken(listed, name) }) {
		return r
	}
	r = r.Clone(r.Context())
	r.Header["Connection"] = slices.DeleteFunc(strings.Split(strings.Join(listed, ","), ","), func(token string) bool {
		return slices.ContainsFunc(needed, func(name string) bool { return strings.EqualFold(strings.TrimSpace(token), name) })
	})
	return r
}

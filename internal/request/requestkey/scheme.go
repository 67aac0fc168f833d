package requestkey

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"slices"

	"github.com/idemesh/idemesh/internal/config"
)

// Scheme is how a gateway turns requests into keys. Where two regions' schemes
// differ, one request is two keys, and its retry in the other region runs again.
type Scheme struct {
	// Tenant is the setting that is used: header, credential or single.
	Tenant       string `json:"tenant"`
	TenantHeader string `json:"tenant_header"`
	// SampleHash tells hash keys apart without showing them.
	SampleHash string `json:"sample_hash"`
	// Routes describes each route's keys, by its pattern.
	Routes map[string]string `json:"routes"`
	// Scopes holds each enforced route's scope, by its pattern.
	Scopes map[string]string `json:"scopes"`
}

// SchemeOf returns the scheme of a configuration's gateway.
func SchemeOf(cfg *config.Config) Scheme {
	tenant := cfg.Gateway.Tenant
	s := Scheme{Tenant: "single", TenantHeader: http.CanonicalHeaderKey(cmp.Or(tenant.Header, tenant.Credential)), Routes: map[string]string{}, Scopes: map[string]string{}}
	if tenant.Header != "" {
		s.Tenant = "header"
	} else if tenant.Credential != "" {
		s.Tenant, s.SampleHash = "credential", hash(tenant.HashKey, "")
	}
	for _, route := range cfg.Gateway.Routes {
		spec := SpecOf(cfg, route)
		source := "header " + http.CanonicalHeaderKey(spec.Key.Header)
		if spec.Key.InBody() {
			source = spec.Key.BodyPlace()
		}
		s.Routes[route.Match] = fmt.Sprintf("key in %s, scope %q, columns %q", source, spec.Scope, spec.Columns)
		if spec.Replays {
			s.Scopes[route.Match] = spec.Scope
		}
	}
	return s
}

// Known is false for a file that leaves tenants and routes to the Go middleware.
func (s Scheme) Known() bool { return len(s.Routes) > 0 || s.Tenant != "single" }

// Conflict names a setting by which one request is another key under the other scheme, or is empty.
func (s Scheme) Conflict(other Scheme) string {
	switch {
	case !s.Known() || !other.Known():
		return ""
	case s.Tenant != other.Tenant:
		return fmt.Sprintf("gateway.tenant is %s against %s", s.Tenant, other.Tenant)
	case s.SampleHash != other.SampleHash:
		return "gateway.tenant.hash_key differs from that"
	}
	for _, match := range slices.Sorted(maps.Keys(s.Scopes)) {
		if theirs, both := other.Scopes[match]; both && theirs != s.Scopes[match] {
			return fmt.Sprintf("route %q has the scope %q against %q", match, s.Scopes[match], theirs)
		}
	}
	return ""
}

// OtherDifferences lists what may be harmless, as where two regions' proxies name one header differently.
func (s Scheme) OtherDifferences(other Scheme) (found []string) {
	if s.Tenant == other.Tenant && s.TenantHeader != other.TenantHeader {
		found = append(found, fmt.Sprintf("gateway.tenant.%s is %s against %s", s.Tenant, s.TenantHeader, other.TenantHeader))
	}
	both := map[string]string{}
	maps.Copy(both, s.Routes)
	maps.Copy(both, other.Routes)
	for _, match := range slices.Sorted(maps.Keys(both)) {
		if ours, theirs := s.Routes[match], other.Routes[match]; ours != theirs {
			found = append(found, fmt.Sprintf("route %q has (%s) against (%s)", match, cmp.Or(ours, "no entry"), cmp.Or(theirs, "no entry")))
		}
	}
	return found
}

package requestkey

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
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
	// Ranks says, for each of Settings, which of two regions that differ in it may go on: the higher.
	// It is when the last agent started that saw a peer agree or, until one has, minus the time of its first use.
	Ranks map[string]int64 `json:"ranks"`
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
		if spec.Table != keytable.DefaultLabel {
			s.Routes[route.Match] += ", table " + spec.Table
		}
		if spec.Replays {
			s.Scopes[route.Match] = spec.Scope
		}
	}
	return s
}

// Known is false for a file that leaves tenants and routes to the Go middleware.
func (s Scheme) Known() bool { return len(s.Routes) > 0 || s.Tenant != "single" && s.Tenant != "" }

// The names in Settings.
const (
	tenantSetting  = "gateway.tenant"
	hashKeySetting = "gateway.tenant.hash_key"
	// RouteSetting is followed by an enforced route's pattern.
	RouteSetting = "route "
)

// Settings returns, by name, the values that decide which key a request has.
func (s Scheme) Settings() map[string]string {
	settings := map[string]string{}
	if s.Known() {
		settings[tenantSetting] = s.Tenant
	}
	if s.SampleHash != "" {
		settings[hashKeySetting] = s.SampleHash
	}
	for match := range s.Scopes {
		settings[RouteSetting+strconv.Quote(match)] = s.Routes[match]
	}
	return settings
}

// Difference is a setting that has two values.
type Difference struct{ Name, Ours, Theirs string }

func (d Difference) String() string {
	switch d.Name {
	case tenantSetting:
		return fmt.Sprintf("%s is %s against %s", d.Name, d.Ours, d.Theirs)
	case hashKeySetting:
		return d.Name + " differs from that"
	}
	return fmt.Sprintf("%s has (%s) against (%s)", d.Name, d.Ours, d.Theirs)
}

// Compare sorts the settings that both have into those that agree and those that do not.
func (s Scheme) Compare(theirs map[string]string) (same []string, different []Difference) {
	ours := s.Settings()
	for _, name := range slices.Sorted(maps.Keys(ours)) {
		if value, both := theirs[name]; both && value == ours[name] {
			same = append(same, name)
		} else if both {
			different = append(different, Difference{name, ours[name], value})
		}
	}
	return same, different
}

// Conflict names a setting by which one request is another key under the other scheme, or is empty.
func (s Scheme) Conflict(other Scheme) string {
	if _, different := s.Compare(other.Settings()); len(different) > 0 {
		return different[0].String()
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

package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"
)

// Gateway is the `gateway` section.
type Gateway struct {
	// Upstream may be empty where the routes serve only the decision endpoint.
	Upstream string `yaml:"upstream"`
	Auth     Auth   `yaml:"auth"`
	Tenant   Tenant `yaml:"tenant"`
	// TrustedProxy says that clients are authenticated before they reach the gateway.
	TrustedProxy bool   `yaml:"trusted_proxy"`
	KeyHeader    string `yaml:"key_header"`
	// Columns holds a template, such as "{tenant}:{key}", by key column.
	Columns map[string]string `yaml:"columns"`
	Routes  []Route           `yaml:"routes"`
}

// Route is one kind of request that carries keys.
type Route struct {
	Match string `yaml:"match"`
	Scope string `yaml:"scope"`
	Mode  string `yaml:"mode"`
	// Table is a label, or empty: see [Config.Mapping].
	Table      string    `yaml:"table"`
	RequireKey bool      `yaml:"require_key"`
	IgnoreCase *bool     `yaml:"ignore_case"`
	Key        KeySource `yaml:"key"`
	// ShareAnswers says that whoever reaches the route may have the answer to another's request.
	ShareAnswers bool `yaml:"share_answers"`
	// Columns adds to and overrides the gateway's.
	Columns map[string]string `yaml:"columns"`
	// These, but for Timeout, apply to mode enforce only; see Enforcement.
	TTL         time.Duration `yaml:"ttl"`
	Timeout     time.Duration `yaml:"timeout"`
	Rerun       bool          `yaml:"rerun"`
	ReleaseOn   []int         `yaml:"release_on"`
	Consistency string        `yaml:"consistency"`
}

// The modes of a route: the application keeps the rows, or the gateway does.
const (
	ModeRoute   = "route"
	ModeEnforce = "enforce"
)

// Enforces reports whether any route has mode enforce.
func (g *Gateway) Enforces() bool {
	return slices.ContainsFunc(g.Routes, func(r Route) bool { return r.Mode == ModeEnforce })
}

// Keyed reports whether requests of this method carry keys. Others pass untouched.
func Keyed(method string) bool {
	return method == http.MethodPost || method == http.MethodPut || method == http.MethodPatch || method == http.MethodDelete
}

// IgnoresCase is true unless the file says otherwise, as many frameworks take /Pay for /pay.
func (r Route) IgnoresCase() bool { return r.IgnoreCase == nil || *r.IgnoreCase }

// Pattern returns Match with its host in lower case, and also its path if the route ignores case.
func (r Route) Pattern() string {
	match := r.Match
	if r.IgnoresCase() {
		match = r.LowerPattern()
	}
	path := max(strings.Index(match, "/"), 0)
	host := strings.LastIndexAny(match[:path], " \t") + 1
	return match[:host] + strings.ToLower(match[host:path]) + match[path:]
}

// LowerPattern returns Match with the fixed parts of its path in lower case.
func (r Route) LowerPattern() string {
	segments := strings.Split(r.Match, "/")
	for i, segment := range segments {
		if i > 0 && !strings.HasPrefix(segment, "{") {
			segments[i] = strings.ToLower(segment)
		}
	}
	return strings.Join(segments, "/")
}

// KeyScope returns the scope of the route's keys.
func (r Route) KeyScope() string { return cmp.Or(r.Scope, r.Match) }

// KeyColumns returns the gateway's templates, with the route's laid over them.
func (g *Gateway) KeyColumns(route Route) map[string]string {
	columns := map[string]string{}
	maps.Copy(columns, g.Columns)
	maps.Copy(columns, route.Columns)
	return columns
}

func (g *Gateway) validate() error {
	if g.Upstream == "" && len(g.Routes) == 0 {
		return nil
	}
	if g.Upstream != "" && !isHTTP(g.Upstream) {
		return errors.New("gateway.upstream must be a URL such as http://127.0.0.1:3000")
	}
	if g.Auth.URL != "" && !isHTTP(g.Auth.URL) {
		return errors.New("gateway.auth.url must be a URL such as http://127.0.0.1:3000/whoami")
	}
	if err := g.Tenant.Validate(); err != nil {
		return err
	}
	for _, name := range []string{g.Tenant.Header, g.Tenant.Credential, g.KeyHeader} {
		if name != "" && !httpguts.ValidHeaderFieldName(name) {
			return fmt.Errorf("gateway: %q is not a header name", name)
		}
	}
	for i, route := range g.Routes {
		if err := g.validateRoute(route, g.Routes[:i]); err != nil {
			return fmt.Errorf("gateway.routes[%d]: %w", i, err)
		}
	}
	return nil
}

func (g *Gateway) validateRoute(route Route, earlier []Route) error {
	if !validPatterns(route.Match) {
		return fmt.Errorf(`match %q is not a pattern such as "POST /payments/{id}/capture"`, route.Match)
	}
	if words := strings.Fields(route.Match); len(words) > 1 && !Keyed(words[0]) {
		return fmt.Errorf("match %q: keys apply to POST, PUT, PATCH and DELETE only", route.Match)
	}
	for _, other := range earlier {
		if !validPatterns(other.Pattern(), route.Pattern()) {
			return fmt.Errorf("match %q overlaps %q, and neither is more specific: narrow one of them or, if they differ in case, give both ignore_case: false", route.Match, other.Match)
		}
	}
	switch {
	case route.Mode != ModeRoute && route.Mode != ModeEnforce:
		return errors.New("mode must be route (the application keeps the table) or enforce (the gateway does)")
	case route.Mode == ModeEnforce && g.Upstream == "":
		return errors.New("mode enforce needs gateway.upstream")
	}
	if err := route.Key.Validate(); err != nil {
		return err
	}
	columns := g.KeyColumns(route)
	for _, name := range slices.Sorted(maps.Keys(columns)) {
		if _, err := ParseTemplate(columns[name]); err != nil {
			return fmt.Errorf("columns.%s: %w", name, err)
		}
	}
	if err := route.validateEnforcement(); err != nil {
		return err
	}
	return g.validateCallers(route)
}

// validPatterns tries the patterns together, as ServeMux can only object by panicking.
func validPatterns(patterns ...string) (valid bool) {
	defer func() { valid = recover() == nil }()
	mux := http.NewServeMux()
	for _, pattern := range patterns {
		mux.Handle(pattern, http.NotFoundHandler())
	}
	return true
}

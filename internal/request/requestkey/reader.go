// Package requestkey finds the table key that an HTTP request stands for.
package requestkey

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/problem"
)

// defaultHeader carries the key unless a Spec names another.
const defaultHeader = "Idempotency-Key"

// soleTenant fills the tenant column of a single-tenant API. Text and integer
// columns both take it.
const soleTenant = "0"

// Spec says how one route's requests are keyed.
type Spec struct {
	Header string
	// Tenant is nil for a single-tenant API. Its error is shown to the client.
	Tenant func(*http.Request) (string, error)
	Scope  string
	// Columns holds templates, such as "{tenant}:{key}", by key column. Columns
	// left out are filled according to their names.
	Columns map[string]string
	// Required refuses a request that has no key.
	Required bool
	// Replays is set where idemesh writes the rows and replays from them, so
	// that tenants must be kept apart. Otherwise the application does.
	Replays bool
	// Quorum is set where a key runs only once a majority of regions grant it.
	Quorum bool
}

// SpecOf returns how a route of the file is keyed.
func SpecOf(g *config.Gateway, route config.Route) Spec {
	spec := Spec{
		Header: g.KeyHeader, Scope: route.KeyScope(), Columns: g.KeyColumns(route),
		Required: route.RequireKey, Replays: route.Mode == config.ModeEnforce, Quorum: route.Enforcement().Quorum,
	}
	if g.Tenant.Header != "" {
		spec.Tenant = TenantHeader(g.Tenant.Header)
	}
	return spec
}

// TenantHeader reads the tenant from a header that a trusted proxy sets.
func TenantHeader(name string) func(*http.Request) (string, error) {
	return func(r *http.Request) (string, error) {
		values := r.Header.Values(name)
		if len(values) != 1 {
			return "", fmt.Errorf("send the %s header exactly once", name)
		}
		return values[0], nil
	}
}

// Canonical spells key parts as Postgres prints them, and returns a
// *problem.Problem for parts that do not fit their columns.
type Canonical func(ctx context.Context, parts []string) (keytable.Key, error)

// Reader turns one route's requests into keys. It is safe for concurrent use.
type Reader struct {
	spec      Spec
	layout    layout
	canonical Canonical
}

// NewReader checks spec against the names of the table's key columns.
func NewReader(spec Spec, columns []string, canonical Canonical) (*Reader, error) {
	spec.Header = cmp.Or(spec.Header, defaultHeader)
	l, err := newLayout(columns, spec.Columns)
	switch {
	case err != nil:
		return nil, err
	case spec.Replays && spec.Tenant != nil && !l.uses(config.TenantField):
		return nil, errors.New(`no key column holds {tenant}, so one tenant could get another's answer: add it to columns, as in "{tenant}:{key}"`)
	case !spec.Replays && spec.Tenant == nil && l.uses(config.TenantField):
		return nil, errors.New("the table's key has a tenant, but the API is single-tenant: give that column, in columns, the value that the application writes")
	}
	if !l.uses(config.TenantField) {
		spec.Tenant = nil
	}
	return &Reader{spec: spec, layout: l, canonical: canonical}, nil
}

// Read returns the request's key, or "" if it has none and needs none.
func (k *Reader) Read(r *http.Request) (keytable.Key, *problem.Problem) {
	values := r.Header.Values(k.spec.Header)
	switch {
	case len(values) == 0 && k.spec.Required:
		return "", problem.New(http.StatusBadRequest, "missing-key", "This request needs the %s header.", k.spec.Header)
	case len(values) == 0:
		return "", nil
	case len(values) > 1:
		return "", problem.New(http.StatusBadRequest, "bad-key", "The %s header is repeated: send it once.", k.spec.Header)
	}
	key, err := parseHeader(values[0])
	if err != nil {
		return "", problem.New(http.StatusBadRequest, "bad-key", "The %s header %v.", k.spec.Header, err)
	}
	fields := Fields{Scope: k.spec.Scope, Key: key, rawKey: values[0]}
	if k.spec.Tenant != nil {
		if fields.Tenant, err = k.spec.Tenant(r); err != nil {
			return "", problem.New(http.StatusBadRequest, "bad-tenant", "The tenant is unknown: %v.", err)
		}
	}
	return k.Build(r.Context(), fields)
}

// Build returns the key for fields that did not come from a request's headers.
func (k *Reader) Build(ctx context.Context, fields Fields) (keytable.Key, *problem.Problem) {
	if k.spec.Tenant == nil {
		fields.Tenant = cmp.Or(fields.Tenant, soleTenant)
	}
	if err := checkText(fields.Tenant); err != nil {
		return "", problem.New(http.StatusBadRequest, "bad-tenant", "The tenant %v.", err)
	}
	if err := checkText(fields.Key); err != nil {
		return "", problem.New(http.StatusBadRequest, "bad-key", "The key %v.", err)
	}
	parts := make([]string, len(k.layout))
	for i, t := range k.layout {
		var err error
		if parts[i], err = fields.fill(t); err != nil {
			return "", problem.New(http.StatusBadRequest, "bad-key", "The key cannot be stored: %v.", err)
		}
	}
	key, err := k.canonical(ctx, parts)
	if err != nil {
		return "", problem.From(err)
	}
	return key, nil
}

// Quorum returns Spec.Quorum.
func (k *Reader) Quorum() bool { return k.spec.Quorum }

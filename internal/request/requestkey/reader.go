// Package requestkey finds the table key that an HTTP request stands for.
package requestkey

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/admission"
)

// defaultHeader carries the key unless a Spec names another.
const defaultHeader = "Idempotency-Key"

// soleTenant fills the tenant column of a single-tenant API. Text and integer
// columns both take it.
const soleTenant = "0"

// Spec says how one route's requests are keyed.
type Spec struct {
	// Table is the label of the table that has the keys.
	Table string
	// Key.Header also names the key where there is no body to read, as in a call for its status.
	Key config.KeySource
	// MaxBody bounds a body that holds the key.
	MaxBody int64
	// Tenant is nil for a single-tenant API. Its error is shown to the client.
	Tenant func(*http.Request) (string, error)
	// TenantFrom names the header that Tenant reads, if that is known.
	TenantFrom config.Tenant
	Scope      string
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
	// TTL is how long a key is kept or, where the application writes the rows, such a grant.
	TTL time.Duration
}

// SpecOf returns how a route of the file is keyed.
func SpecOf(cfg *config.Config, route config.Route) Spec {
	g := &cfg.Gateway
	route.Key.Header = cmp.Or(route.Key.Header, g.KeyHeader, defaultHeader)
	return Spec{
		Key: route.Key, MaxBody: int64(cfg.Requests.MaxBody), Tenant: TenantOf(g.Tenant), TenantFrom: g.Tenant,
		Table: cfg.Label(route.Table), Scope: route.KeyScope(), Columns: g.KeyColumns(route),
		Required: route.RequireKey, Replays: route.Mode == config.ModeEnforce, Quorum: route.Enforcement().Quorum, TTL: route.TTL,
	}
}

// Canonical spells key parts as Postgres prints them, and returns a
// *problem.Problem for parts that do not fit their columns.
type Canonical func(ctx context.Context, parts []string) (keytable.Key, error)

// Reader turns one route's requests into keys. It is safe for concurrent use.
type Reader struct {
	Spec
	layout    layout
	canonical Canonical
}

// NewReader checks spec against the names of the table's key columns.
func NewReader(spec Spec, columns []string, canonical Canonical) (*Reader, error) {
	spec.Key.Header = cmp.Or(spec.Key.Header, defaultHeader)
	l, err := newLayout(columns, spec.Columns)
	switch {
	case err != nil:
		return nil, err
	case spec.Replays && spec.Tenant != nil && !l.uses(config.TenantField):
		return nil, errors.New(`no key column holds {tenant}, so one tenant could get another's answer: add it to columns, as in "{tenant}:{key}"`)
	case !spec.Replays && spec.Tenant == nil && l.uses(config.TenantField):
		return nil, errors.New("the table's key has a tenant, but the API is single-tenant: give that column, in columns, the value that the application writes")
	case !spec.Replays && spec.TenantFrom.Credential != "" && l.uses(config.TenantField):
		return nil, errors.New("the application writes its own tenant, which the hash of a credential would never match: use gateway.auth with tenant.header")
	}
	return &Reader{Spec: spec, layout: l, canonical: canonical}, nil
}

// hasTenant reports whether a request's tenant is part of its key.
func (k *Reader) hasTenant() bool { return k.Tenant != nil && k.layout.uses(config.TenantField) }

// Lane returns whose share of the process a request takes. It reads no body.
func (k *Reader) Lane(r *http.Request) admission.Lane {
	lane := admission.Lane{Scope: k.Scope}
	if k.Tenant != nil && (k.Key.InBody() || len(r.Header.Values(k.Key.Header)) > 0) {
		lane.Tenant, _ = k.Tenant(r) // Read refuses the request, if it needs a tenant.
	}
	return lane
}

// Read returns the request's key, or "" if it has none and needs none. Use the
// request that it returns: if the key is in the body, only that one still has it.
func (k *Reader) Read(w http.ResponseWriter, r *http.Request) (*http.Request, keytable.Key, *problem.Problem) {
	r = k.KeepHeaders(r)
	if !k.Key.InBody() {
		key, refusal := k.ReadHeader(r)
		return r, key, refusal
	}
	r, body, refusal := Buffer(w, r, k.MaxBody)
	if refusal != nil {
		return r, "", refusal
	}
	text, refusal := k.keyInBody(r.Header, body)
	if text == "" {
		return r, "", refusal
	}
	key, refusal := k.withTenant(r, Fields{Key: text})
	return r, key, refusal
}

// ReadDescribed is Read for a call that describes a request, with its body or without.
func (k *Reader) ReadDescribed(w http.ResponseWriter, r *http.Request) (keytable.Key, *problem.Problem) {
	switch source := k.Key; {
	case r.ContentLength != 0:
		_, key, refusal := k.Read(w, r)
		return key, refusal
	case source.InBody() && len(r.Header.Values(source.Header)) == 0:
		return "", problem.New(http.StatusBadRequest, "missing-key",
			"This route's key is the %s. Send the request's body and Content-Type with this call, or that key in the %s header.", source.BodyPlace(), source.Header)
	}
	return k.ReadHeader(r)
}

// ReadHeader is Read for a call that names a request by its key, as one for its status does.
func (k *Reader) ReadHeader(r *http.Request) (keytable.Key, *problem.Problem) {
	name := k.Key.Header
	values := r.Header.Values(name)
	switch {
	case len(values) == 0 && (k.Required || k.Key.InBody()):
		return "", problem.New(http.StatusBadRequest, "missing-key", "This request needs the %s header.", name)
	case len(values) == 0:
		return "", nil
	case len(values) > 1:
		return "", problem.New(http.StatusBadRequest, "bad-key", "The %s header is repeated: send it once.", name)
	}
	key, err := parseHeader(values[0])
	if err != nil {
		return "", problem.New(http.StatusBadRequest, "bad-key", "The %s header %v.", name, err)
	}
	return k.withTenant(r, Fields{Key: key, rawKey: values[0]})
}

func (k *Reader) withTenant(r *http.Request, fields Fields) (keytable.Key, *problem.Problem) {
	fields.Scope = k.Scope
	if k.hasTenant() {
		var err error
		if fields.Tenant, err = k.Tenant(r); err != nil {
			return "", problem.New(http.StatusBadRequest, "bad-tenant", "The tenant is unknown: %v.", err)
		}
		if name := k.TenantFrom.Credential; name != "" && expiresWithin(r.Header.Get(name), k.TTL) {
			return "", errCredentialExpires
		}
	}
	return k.Build(r.Context(), fields)
}

// Build returns the key for fields that did not come from a request's headers.
func (k *Reader) Build(ctx context.Context, fields Fields) (keytable.Key, *problem.Problem) {
	if !k.hasTenant() {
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

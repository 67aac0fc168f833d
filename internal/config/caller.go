package config

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// Auth names the endpoint that authenticates the gateway's clients.
type Auth struct {
	URL string `yaml:"url"`
}

// Tenant says where a request's tenant comes from. Exactly one of Header, Credential and Single is set.
type Tenant struct {
	// Header is one of the request or, with Auth, of that endpoint's answer.
	Header string `yaml:"header"`
	// Credential is a header whose hash, keyed with HashKey, is the tenant.
	Credential string `yaml:"credential"`
	HashKey    string `yaml:"hash_key"`
	Single     bool   `yaml:"single"`
}

// Validate returns the first problem.
func (t Tenant) Validate() error {
	switch {
	case countSet(t.Header != "", t.Credential != "", t.Single) != 1:
		return errors.New("gateway.tenant must be one of {header: NAME}, {credential: NAME} and {single: true}")
	case t.HashKey != "" && (t.Credential == "" || len(t.HashKey) < minSecretLength):
		return fmt.Errorf("gateway.tenant.hash_key goes with credential, and needs %d characters or more; make one with: openssl rand -hex 32", minSecretLength)
	}
	return nil
}

// CheckStored returns an error if idemesh must not write rows under this tenant.
func (t Tenant) CheckStored() error {
	switch {
	case HoldsCredentials(t.Header):
		return fmt.Errorf("the %s header would be stored as the tenant, and by its name it holds a credential: "+
			"set gateway.tenant: {credential: %[1]s}, which stores a hash, or name the caller in another header", t.Header)
	case strings.EqualFold(t.Credential, "Cookie"):
		return errors.New("cookies change between a request and its retry, which would run again as another tenant: " +
			"authenticate the caller, as gateway.auth does, and make its id the tenant")
	}
	return nil
}

// validateCallers refuses a route that could replay one caller's answer to another.
// A replay never reaches the application, so its own checks do not help.
func (g *Gateway) validateCallers(route Route) error {
	switch asks := g.Auth.URL != ""; {
	case route.ShareAnswers && (route.Mode != ModeEnforce || !g.Tenant.Single):
		return errors.New("share_answers needs mode enforce and gateway.tenant.single")
	case route.Mode != ModeEnforce || route.ShareAnswers:
		return nil
	case asks && g.Tenant.Single:
		return errors.New("with gateway.tenant.single, any caller that gateway.auth lets in could get another's answer: " +
			"have that endpoint name the caller in a header, and set gateway.tenant: {header: NAME}; or, if all callers are one party, give the route share_answers: true")
	case asks && g.Tenant.Header != "":
		return nil
	case g.Tenant.Single && !g.TrustedProxy:
		return errors.New("nothing authenticates callers, so anybody could get a stored answer: set gateway.auth and gateway.tenant.header, " +
			"or gateway.tenant.credential; or, if anybody may have this route's answers, give it share_answers: true")
	case g.Tenant.Header != "" && !g.TrustedProxy && !HoldsCredentials(g.Tenant.Header):
		return fmt.Errorf("nothing authenticates callers, so anybody could name a tenant in %s and get its stored answers: set gateway.auth, "+
			"or gateway.tenant.credential; or gateway.trusted_proxy: true, if a proxy in front authenticates every request and overwrites that header", g.Tenant.Header)
	}
	return g.Tenant.CheckStored()
}

var credentialHeader = regexp.MustCompile(`(?i)authorization|cookie|token|secret|password|session|(api|access|auth|subscription)[-_]?key`)

// HoldsCredentials reports whether a header's name suggests that its value is a secret.
func HoldsCredentials(header string) bool { return credentialHeader.MatchString(header) }

// KeySource says where a route's requests carry their key. At most one field is set.
type KeySource struct {
	Header string `yaml:"header"`
	// JSON is a path of members and array indexes, joined by dots.
	JSON string `yaml:"json"`
	Form string `yaml:"form"`
}

// InBody reports whether the body must be read to find the key.
func (k KeySource) InBody() bool { return k.JSON != "" || k.Form != "" }

// BodyPlace says for a person where in the body the key is.
func (k KeySource) BodyPlace() string {
	if k.JSON != "" {
		return "JSON member " + k.JSON
	}
	return "form field " + k.Form
}

// Validate returns the first problem.
func (k KeySource) Validate() error {
	switch {
	case countSet(k.Header != "", k.JSON != "", k.Form != "") > 1:
		return errors.New("key must be one of {header: NAME}, {json: PATH} and {form: NAME}")
	case k.Header != "" && !httpguts.ValidHeaderFieldName(k.Header):
		return fmt.Errorf("key.header %q is not a header name", k.Header)
	case k.JSON != "" && !isDottedPath(k.JSON):
		return fmt.Errorf("key.json %q must be names joined by dots, such as payment.idempotency_key or events.0.id", k.JSON)
	}
	return nil
}

// isDottedPath also refuses JSONPath, which would silently match nothing.
func isDottedPath(path string) bool {
	names := strings.Split(path, ".")
	return !slices.Contains(names, "") && names[0] != "$" && !strings.ContainsAny(path, "[]*")
}

func countSet(settings ...bool) (count int) {
	for _, set := range settings {
		if set {
			count++
		}
	}
	return count
}

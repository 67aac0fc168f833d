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

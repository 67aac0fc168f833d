package requestkey

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
)

var scoped = []string{"tenant_id", "scope", "key"}

func asText(_ context.Context, parts []string) (keytable.Key, error) {
	return keytable.NewKey(parts...), nil
}

func TestRequestsBecomeKeysOrProblems(t *testing.T) {
	tenanted := Spec{Tenant: TenantHeader("Tenant"), Scope: "pay", Required: true}
	joined := Spec{Tenant: TenantHeader("Tenant"), Columns: map[string]string{"key": "v1/{tenant}::{key}"}}
	longest := strings.Repeat("é", maxLength)
	for name, c := range map[string]struct {
		spec          Spec
		columns, keys []string
		tenant        string
		want          keytable.Key
		code          string
	}{
		"bare":                {tenanted, scoped, []string{"k 1"}, "7", keytable.NewKey("7", "pay", "k 1"), ""},
		"quoted":              {tenanted, scoped, []string{`"a,\"b\\"`}, "7", keytable.NewKey("7", "pay", `a,"b\`), ""},
		"longest":             {tenanted, scoped, []string{longest}, "7", keytable.NewKey("7", "pay", longest), ""},
		"too long":            {tenanted, scoped, []string{longest + "x"}, "7", "", "bad-key"},
		"empty":               {tenanted, scoped, []string{`""`}, "7", "", "bad-key"},
		"repeated":            {tenanted, scoped, []string{"a", "a"}, "7", "", "bad-key"},
		"joined by a proxy":   {tenanted, scoped, []string{"a, b"}, "7", "", "bad-key"},
		"unclosed":            {tenanted, scoped, []string{`"a\"`}, "7", "", "bad-key"},
		"missing":             {tenanted, scoped, nil, "7", "", "missing-key"},
		"missing, optional":   {joined, []string{"key"}, nil, "", "", ""},
		"no tenant":           {tenanted, scoped, []string{"k"}, "", "", "bad-tenant"},
		"key column first":    {tenanted, []string{"token", "account_id"}, []string{"k"}, "7", keytable.NewKey("k", "7"), ""},
		"one column":          {joined, []string{"key"}, []string{"a::b"}, "7", "v1/7::a::b", ""},
		"separator in tenant": {joined, []string{"key"}, []string{"k"}, "7:", "", "bad-key"},
		"single tenant":       {Spec{Replays: true, Scope: "s"}, scoped, []string{"k"}, "", keytable.NewKey("0", "s", "k"), ""},
		"stored with quotes":  {Spec{Columns: map[string]string{"key": "{raw_key}"}}, []string{"key"}, []string{`"k"`}, "", `"k"`, ""},
	} {
		reader, err := NewReader(c.spec, c.columns, asText)
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		r := httptest.NewRequest(http.MethodPost, "/", nil)
		r.Header[defaultHeader] = c.keys
		if c.tenant != "" {
			r.Header.Set("Tenant", c.tenant)
		}
		_, got, refusal := reader.Read(nil, r)
		code := ""
		if refusal != nil {
			code = refusal.Code
		}
		if got != c.want || code != c.code {
			t.Errorf("%s: got %v, %v; want %v, %q", name, got, refusal, c.want, c.code)
		}
	}
}

func TestUnsafeOrUnclearLayoutsAreRefused(t *testing.T) {
	tenant := TenantHeader("Tenant")
	for want, c := range map[string]struct {
		spec    Spec
		columns []string
	}{
		"another's answer":   {Spec{Tenant: tenant, Replays: true}, []string{"key"}},
		"application writes": {Spec{}, scoped},
		"would never match":  {Spec{Tenant: tenant, TenantFrom: config.Tenant{Credential: "Tenant"}}, scoped},
		"nothing says":       {Spec{Tenant: tenant}, []string{"org", "user", "key"}},
		"table's key is":     {Spec{Columns: map[string]string{"id": "{key}"}}, []string{"key"}},
		"holds {key}":        {Spec{Columns: map[string]string{"key": "{scope}"}}, []string{"key"}},
		"needs a separator":  {Spec{Columns: map[string]string{"key": "{scope}{key}"}}, []string{"key"}},
		"is unknown":         {Spec{Columns: map[string]string{"key": "{user}"}}, []string{"key"}},
		"unmatched brace":    {Spec{Columns: map[string]string{"key": "{key"}}, []string{"key"}},
	} {
		if _, err := NewReader(c.spec, c.columns, asText); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"k", `"k"`, `"k";a=1;b="x";c=:aGk=:;d=@1;e=%"%c3%a9"`, `"a\"b"`, `"`, `"\`, "a,b", " é\t", "\x00", "\xff"} {
		f.Add(seed)
	}
	quoter := strings.NewReplacer(`\`, `\\`, `"`, `\"`)
	f.Fuzz(func(t *testing.T, value string) {
		key, err := parseHeader(value)
		if err != nil {
			return
		}
		if key == "" || !utf8.ValidString(key) || utf8.RuneCountInString(key) > maxLength || strings.ContainsAny(key, "\x00\r\n") {
			t.Fatalf("accepted %q", key)
		}
		if again, err := parseHeader(`"` + quoter.Replace(key) + `"`); again != key || err != nil {
			t.Fatalf("%q, quoted, reads as %q, %v", key, again, err)
		}
	})
}

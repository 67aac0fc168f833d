package admin_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/config"
)

func TestGuardAdmitsOnlyAdministrators(t *testing.T) {
	for _, c := range []struct {
		token, host, header, value string
		want                       int
	}{
		{"t0ken", "agent.example", "Authorization", "Bearer t0ken", 200},
		{"t0ken", "agent.example", "Authorization", "bearer  t0ken", 200},
		{"t0ken", "localhost", "Authorization", "", 401},
		{"t0ken", "localhost", "Authorization", "Bearer t0ke", 401},
		{"t0ken", "localhost", "Authorization", "Basic t0ken", 401},
		{"t0ken", "localhost", "Cookie", "token=t0ken", 401},
		{"", "LOCALHOST:7070", "Sec-Fetch-Site", "none", 200},
		{"", "[::1]:7070", "Sec-Fetch-Site", "same-origin", 200},
		{"", "127.0.0.1:7070", "Origin", "http://127.0.0.1:7070", 200},
		{"", "127.0.0.1:7070", "Origin", "http://127.0.0.1:3000", 403},
		{"", "127.0.0.1:7070", "Origin", "null", 403},
		{"", "127.0.0.1:7070", "Sec-Fetch-Site", "same-site", 403},
		{"", "localhost.shop.example", "Sec-Fetch-Site", "same-origin", 403},
		{"", "", "Accept", "*/*", 403},
	} {
		r, w := httptest.NewRequest(http.MethodGet, "/", nil), httptest.NewRecorder()
		r.Host = c.host
		r.Header.Set(c.header, c.value)
		admin.Guard{Token: c.token}.Private(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})).ServeHTTP(w, r)
		if w.Code != c.want {
			t.Errorf("%+v: got %d", c, w.Code)
		}
	}
}

func TestAViewerCanOnlyReadAndANamedTokenGivesTheActor(t *testing.T) {
	guard := admin.Guard{Token: "admin", Operators: []config.Operator{
		{Name: "support", Token: "view", Role: config.RoleViewer},
		{Name: "on-call", Token: "act", Role: config.RoleOperator},
		{Name: "other", Token: "odd", Role: "a role of a later release"},
	}}
	handler := guard.Private(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { w.Header().Set("Actor", admin.Actor(r, "typed")) }))
	for _, method := range []string{"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "get"} {
		want := map[string]string{"admin": "200 typed", "act": "200 on-call", "view": "403 ", "odd": "403 ", "": "401 ", "support": "401 "}
		if method == http.MethodGet || method == http.MethodHead {
			want["view"], want["odd"] = "200 support", "200 other"
		}
		for token, want := range want {
			r, w := httptest.NewRequest(method, "/any/route", nil), httptest.NewRecorder()
			r.Header.Set("Authorization", "Bearer "+token)
			handler.ServeHTTP(w, r)
			if got := fmt.Sprint(w.Code, " ", w.Header().Get("Actor")); got != want {
				t.Errorf("%s with %q: got %q, want %q", method, token, got, want)
			}
		}
	}
}

func TestBodiesReadAlikeOrAreRefusedWithTheCause(t *testing.T) {
	const clean = `{"reason": "Störung"}`
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(clean)
	for body, want := range map[string]string{
		clean:                        "Störung",
		"\uFEFF" + clean + "\r\n":    "Störung",
		wide:                         "Störung",
		"{\"reason\": \"St\xf6\"}":   "not UTF-8",
		`{"raeson": ""}`:             "unknown field",
		clean + clean:                "more after",
		"null":                       "must be a JSON object",
		"":                           "must be a JSON object",
		strings.Repeat("[", 100_000): "larger than",
	} {
		read, err := admin.ReadJSON[struct{ Reason string }](httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body)))
		got := read.Reason
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) {
			t.Errorf("%.40q: got %q, want %q", body, got, want)
		}
	}
}

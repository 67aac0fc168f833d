package admin_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/idemesh/idemesh/internal/admin"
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

package requestkey

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/config"
)

const formType, partsType = "application/x-www-form-urlencoded", "multipart/form-data; boundary=b"

// readBody returns the key, or the refusal's code, and checks that the body is still there.
func readBody(t *testing.T, source config.KeySource, header http.Header, body string) string {
	reader, err := NewReader(Spec{Key: source, MaxBody: 64 << 10}, []string{"key"}, asText)
	if err != nil {
		t.Fatal(err)
	}
	r := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body))
	r.Header = header
	r, key, refusal := reader.Read(httptest.NewRecorder(), r)
	if refusal != nil {
		return refusal.Code
	}
	if left, _ := io.ReadAll(r.Body); string(left) != body {
		t.Errorf("the body %q became %q", body, left)
	}
	return string(key)
}

func TestKeyIsFoundInJSON(t *testing.T) {
	for body, want := range map[string]string{
		`{"a": {"id": "no"}, "events": [{"id": "k"}, {"id": "no"}]}`:                             "k",
		`{"events": [{"\u0069d": "\"a,b\""}]}`:                                                   `"a,b"`,
		`{"events": [{"id": 9007199254740993}]}`:                                                 "9007199254740993",
		`{"events": {"0": {"id": "k"}}}`:                                                         "k",
		"\ufeff{\"events\":\r\n[{\"id\": \"k\"}]}\r\n":                                           "k",
		"\xff\xfe" + strings.Join(strings.Split(`{"events":[{"id":"k"}]}`, ""), "\x00") + "\x00": "k",
		``: "", `{}`: "", `7`: "", `1e999999`: "", `{"events": []}`: "", `{"events": [{"id": null}]}`: "",
		`{"events": [{"id": ""}]}`:                               "bad-key",
		`{"events": [{"id": ["k"]}]}`:                            "bad-key",
		`{"events": [{"id": "\ud800"}]}`:                         "bad-key",
		`{"events": [{"id": "a\u0000b"}]}`:                       "bad-key",
		`{"events": [{"id": "k", "id": "other"}]}`:               "bad-key",
		`{"events": [{"id": "k"}], "events": [{"id": "other"}]}`: "bad-key",
		`{"events": [{"id": "k"}],}`:                             "bad-body",
		strings.Repeat("[", 60_000):                              "body-too-deep",
		strings.Repeat(" ", 70_000):                              "body-too-large",
	} {
		if got := readBody(t, config.KeySource{JSON: "events.0.id"}, http.Header{}, body); got != want {
			t.Errorf("%.60q gave %q, want %q", body, got, want)
		}
	}
}

func TestKeyIsFoundInAForm(t *testing.T) {
	part := func(name, value string) string {
		return "--b\r\nContent-Disposition: form-data; name=\"" + name + "\"\r\n\r\n" + value + "\r\n"
	}
	for _, c := range []struct{ contentType, body, want string }{
		{formType, "a=%zz;b&pay%5Bkey%5D=k+1", "k 1"},
		{formType + "; charset=UTF-8", "\ufeffpay[key]=k\r\n", "k"},
		{formType, "a=1", ""},
		{formType, "pay[key]=k&pay[key]=k", "bad-key"},
		{formType, "pay[key]=%e9", "bad-key"},
		{formType, "pay[key]=%zz", "bad-body"},
		{"application/json", `{"pay": {"key": "k"}}`, "bad-body"},
		{partsType, part("file", "pixels") + part("pay[key]", "k") + "--b--\r\n", "k"},
		{partsType, strings.TrimSpace(part("pay[key]", "k")), "bad-body"},
		{partsType, strings.Repeat(part("a", ""), 1001) + "--b--\r\n", "too-many-parts"},
	} {
		if got := readBody(t, config.KeySource{Form: "pay[key]"}, http.Header{"Content-Type": {c.contentType}}, c.body); got != c.want {
			t.Errorf("%.60q gave %q, want %q", c.body, got, c.want)
		}
	}
}

func TestKeyIsFoundInAPackedBodyWithinTheLimit(t *testing.T) {
	for _, c := range []struct{ encoding, body, want string }{
		{"gzip", `{"id": "k"}`, "k"}, {"gzip", strings.Repeat(" ", 1<<20), "body-too-large"}, {"br", `{"id": "k"}`, "bad-body"},
	} {
		var packed bytes.Buffer
		packer := gzip.NewWriter(&packed)
		_, _ = io.WriteString(packer, c.body)
		_ = packer.Close()
		if got := readBody(t, config.KeySource{JSON: "id"}, http.Header{"Content-Encoding": {c.encoding}}, packed.String()); got != c.want {
			t.Errorf("%.60q in %s gave %q, want %q", c.body, c.encoding, got, c.want)
		}
	}
}

func TestCredentialHashNeverChanges(t *testing.T) {
	r := httptest.NewRequest(http.MethodPost, "/", nil)
	r.Header.Set("Authorization", "Bearer sk_1")
	// As the command in the manual prints them.
	for key, want := range map[string]string{"": "117db1d6abc2cf2cadb9efc0ee7c22e5", "pepper": "95ea5850281d0fb1d610a2580774f7cc"} {
		if got, err := TenantOf(config.Tenant{Credential: "authorization", HashKey: key})(r); got != want || err != nil {
			t.Errorf("with the key %q, got %s, %v", key, got, err)
		}
	}
}

// FuzzJSONKey compares with encoding/json, as an application would read the body.
func FuzzJSONKey(f *testing.F) {
	for _, seed := range []string{`{"a":{"b":"k"}}`, `{"a":{"b":1e5},"c":[1,{}]}`, `{"a":{"b":"k","b":null}}`, `[`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		values, refusal := jsonValues(body, "a.b")
		var outer, inner map[string]json.RawMessage
		var want string
		if refusal != nil || len(values) > 1 || json.Unmarshal(body, &outer) != nil || json.Unmarshal(outer["a"], &inner) != nil {
			return
		}
		if json.Unmarshal(inner["b"], &want) != nil {
			want = string(inner["b"])
		}
		if got := strings.Join(values, ""); got != want {
			t.Fatalf("got %q, want %q", got, want)
		}
	})
}

package fingerprint

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/url"
	"reflect"
	"strings"
	"testing"
	"unicode/utf8"
)

const (
	jsonType  = "application/json"
	formType  = "application/x-www-form-urlencoded"
	partsType = "multipart/form-data; boundary=B"
	limit     = 1 << 20
)

type sample struct{ contentType, body, target, encoding string }

func (s sample) fingerprint() (sum, refusal string) {
	r := httptest.NewRequest(http.MethodPost, "/pay"+s.target, nil)
	r.Header.Set("Content-Type", s.contentType)
	r.Header.Set("Content-Encoding", s.encoding)
	sum, refused := Request(r, []byte(s.body), limit)
	if refused != nil {
		return "", refused.Code
	}
	return sum, ""
}

func doc(body string) sample  { return sample{contentType: jsonType, body: body} }
func form(body string) sample { return sample{contentType: formType, body: body} }

// parts takes each part as what follows its disposition.
func parts(each ...string) sample {
	s := sample{contentType: partsType}
	for _, part := range each {
		s.body += "--B\r\nContent-Disposition: form-data; " + part + "\r\n"
	}
	s.body += "--B--\r\n"
	return s
}

func zipped(body string) sample {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = w.Write([]byte(body))
	_ = w.Close()
	return sample{contentType: jsonType, body: packed.String(), encoding: "gzip"}
}

func TestSpellingsOfOneRequestAgreeAndNothingElseDoes(t *testing.T) {
	seen := map[string]sample{}
	for _, spellings := range [][]sample{
		{
			doc(`{"a":1,"b":{"c":[],"d":null}}`), doc("\ufeff{ \"b\": {\"d\":null, \"c\": [ ]},\r\n\t\"\\u0061\": 1 }\n"), zipped(`{"a":1,"b":{"c":[],"d":null}}`),
			{contentType: "Application/JSON; charset=UTF-8", body: `{"a":1,"b":{"c":[],"d":null}}`},
		},
		{doc(`[1]`), doc("\xff\xfe[\x001\x00]\x00"), doc("\xfe\xff\x00[\x001\x00]")},
		{doc(`"é/😀\n"`), doc(`"\u00E9\/\ud83d\ude00\u000a"`)},
		{doc(`9007199254740992`)}, {doc(`9007199254740993`)}, {doc(`1`)}, {doc(`1.0`)}, {doc(`"1"`)},
		{doc(`"\ud800"`)}, {doc(`"\ud801"`)}, {doc(`"\ufffd"`)}, {doc("\"\xff\"")}, {doc(`"\\ud800"`)},
		{doc(`{"a":1,"a":2}`)}, {doc(`{"a":2,"a":1}`)}, {doc(`{"a":2}`)},
		{doc(`[1,2]`)}, {doc(`[2,1]`)}, {doc(`[12]`)}, {doc(`"a b"`)}, {doc(`"ab"`)},
		{doc(``)}, {doc(`{`)}, {doc(`{ `)}, {doc(`[1] 2`)},
		{{contentType: "text/plain", body: `[1]`}}, {{contentType: "text/plain", body: `[ 1]`}},
		{{contentType: "application/merge-patch+json", body: `[1]`}, {contentType: "application/merge-patch+json", body: `[ 1]`}},
		{form("a=1&b=x+y"), form("b=x%20y&%61=1&")},
		{form("a=1&a=2")}, {form("a=2&a=1")}, {form("a=1%26a%3D2")}, {form("a")}, {form("a=")}, {form("a=%zz")}, {form("a=1;b=2")}, {form("a=1%3Bb%3D2")},
		{form("i[][a]=1&i[][b]=2&i[][a]=3")}, {form("i[][a]=1&i[][a]=3&i[][b]=2")},
		{{target: "?a=1&b=2"}, {target: "?b=2&a=1"}}, {{target: "/a/b"}}, {{target: "/a%2Fb"}},
		{parts("name=a\r\n\r\n1", "name=b\r\n\r\n2"), parts("name=\"b\"\r\n\r\n2", "name=\"a\"\r\n\r\n1")},
		{parts("name=a\r\n\r\n1", "name=a\r\n\r\n2")}, {parts("name=a\r\n\r\n2", "name=a\r\n\r\n1")},
		{parts("name=a; filename=x\r\n\r\n1")}, {parts("name=a; filename=\"d/x\"\r\n\r\n1")},
		{{contentType: partsType, body: "--B\r\n\r\n1\r\n--B\r\n"}}, {{contentType: partsType, body: "--B\r\n\r\n1\r\n--B--"}},
	} {
		want, _ := spellings[0].fingerprint()
		if other, taken := seen[want]; taken {
			t.Errorf("%q is taken for %q", spellings[0], other)
		}
		seen[want] = spellings[0]
		for _, s := range spellings {
			if got, refusal := s.fingerprint(); got != want || refusal != "" {
				t.Errorf("%q differs from %q %s", s, spellings[0], refusal)
			}
		}
	}
}

// Another value would turn every retry across an upgrade into a mismatch.
func TestFingerprintNeverChanges(t *testing.T) {
	const want = "da89fded3bf6bcdb540cbe5d617a08fcb2fd9d2da48c8a6afe996b63814c1852"
	if got, _ := (sample{contentType: jsonType, body: `{"b":2, "a":1}`, target: "?q=1"}).fingerprint(); got != want {
		t.Errorf("got %s", got)
	}
}

func TestLimits(t *testing.T) {
	nested := func(depth int) sample { return doc(strings.Repeat("[", depth) + strings.Repeat("]", depth)) }
	many := func(n int) sample { return parts(strings.Split(strings.Repeat("|name=a\r\n\r\n1", n)[1:], "|")...) }
	for i, c := range []struct {
		sample
		want string
	}{
		{nested(maxDepth), ""}, {nested(maxDepth + 1), "body-too-deep"}, {nested(limit / 2), "body-too-deep"},
		{doc(`"\"` + strings.Repeat("[", 200) + `"`), ""},
		{many(MaxParts), ""}, {many(MaxParts + 1), "too-many-parts"},
		{zipped(strings.Repeat(" ", limit+1)), "body-too-large"},
	} {
		if _, got := c.fingerprint(); got != c.want {
			t.Errorf("case %d gave %q, want %q", i, got, c.want)
		}
	}
}

func decode(t *testing.T, text []byte) (value any) {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	if err := decoder.Decode(&value); err != nil {
		t.Fatalf("%q: %v", text, err)
	}
	return value
}

func FuzzJSON(f *testing.F) {
	for _, seed := range []string{`{"b":[1e5,{"z":"\ud83d\ude00\\","":null}],"a":-0.0}`, `"\ud800\u0041"`, "\xff\xfe1\x00", `[`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		canonical, _ := canonicalJSON(text)
		if canonical == nil {
			return
		}
		text = withoutByteOrderMark(text)
		var respaced bytes.Buffer
		_ = json.Indent(&respaced, text, "", "\t")
		for _, same := range [][]byte{canonical, respaced.Bytes()} {
			if again, _ := canonicalJSON(same); !bytes.Equal(again, canonical) {
				t.Fatalf("%q gave %q, not %q", same, again, canonical)
			}
		}
		// encoding/json makes one name of all that are not Unicode.
		mended := !utf8.Valid(text) || bytes.Contains(canonical, []byte(`\ud`))
		if before, after := decode(t, text), decode(t, canonical); !mended && !reflect.DeepEqual(before, after) {
			t.Fatalf("%q became %q", text, canonical)
		}
	})
}

func FuzzForm(f *testing.F) {
	for _, seed := range []string{"b=1&a=x+y&b=%26", "a[]=1&a=2", "%zz", "a;b"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		canonical := string(canonicalForm(text))
		before, _ := url.ParseQuery(text)
		after, _ := url.ParseQuery(canonical)
		if !reflect.DeepEqual(before, after) || string(canonicalForm(canonical)) != canonical {
			t.Fatalf("%q became %q", text, canonical)
		}
	})
}

func FuzzParts(f *testing.F) {
	f.Add(strings.ReplaceAll(parts("name=a\r\n\r\n1", "name=b; filename=c\r\n\r\n").body, "--B", "--\x01"))
	f.Fuzz(func(t *testing.T, template string) {
		first, _ := canonicalParts([]byte(strings.ReplaceAll(template, "\x01", "first")), "first")
		// The boundary may also be part of the content, unless it occurs only between parts.
		delimiters := strings.Count("\r\n"+template, "\r\n--\x01\r\n") + strings.Count(template, "\r\n--\x01--\r\n")
		if delimiters != strings.Count(template, "\x01") || strings.Contains(template, "first") || strings.Contains(template, "other") {
			return
		}
		if other, _ := canonicalParts([]byte(strings.ReplaceAll(template, "\x01", "other")), "other"); bytes.Count(first, []byte("&"))+2 == delimiters && !bytes.Equal(first, other) {
			t.Fatalf("the boundary matters in %q", template)
		}
	})
}

package ledger

import (
	"bytes"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// imageOf writes a record literal as earlier releases did.
func imageOf(values [][]byte) []byte {
	fields := make([]string, len(values))
	for i, value := range values {
		if value != nil {
			fields[i] = `"` + strings.NewReplacer(`"`, `""`, `\`, `\\`).Replace(string(value)) + `"`
		}
	}
	return []byte("(" + strings.Join(fields, ",") + ")")
}

func TestImageReadsBackAsItWasWritten(t *testing.T) {
	syntax := rapid.SliceOf(rapid.SampledFrom([]byte(`"\,() a`)))
	value := rapid.OneOf(rapid.Just[[]byte](nil), syntax, rapid.SliceOf(rapid.Byte()))
	rapid.Check(t, func(t *rapid.T) {
		values := rapid.SliceOfN(value, 1, 6).Draw(t, "values")
		got, err := parseImage(imageOf(values))
		if err != nil || !reflect.DeepEqual(got, values) {
			t.Fatalf("got %#v, %v", got, err)
		}
	})
}

func TestMalformedImageIsRefused(t *testing.T) {
	for _, image := range []string{"", "(", "a,b", "(a", `("a)`, `("a\")`} {
		if values, err := parseImage([]byte(image)); err == nil {
			t.Errorf("%s was read as %q", image, values)
		}
	}
}

func FuzzRecordText(f *testing.F) {
	for _, seed := range []string{`()`, `(,"")`, `(a,"b ""c"" \\",)`, `("a"b\,c)`, `(a\)`, `("`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		given := bytes.Split(append([]byte{}, text...), []byte{0})
		if got, err := parseImage(imageOf(given)); err != nil || !slices.EqualFunc(got, given, bytes.Equal) {
			t.Fatalf("%q came back as %q, %v", given, got, err)
		}
		values, err := parseImage(text)
		if err != nil {
			return
		}
		if again, err := parseImage(imageOf(values)); err != nil || !reflect.DeepEqual(again, values) {
			t.Fatalf("%q came back as %q, %v", values, again, err)
		}
		// Postgres refuses a record whose closing parenthesis is escaped.
		if body := text[:len(text)-1]; (len(body)-len(bytes.TrimRight(body, `\`)))%2 == 1 {
			t.Fatalf("%s was read as %q", text, values)
		}
	})
}

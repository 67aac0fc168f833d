package keytable

import (
	"bytes"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/idemesh/idemesh/crdt"
)

func FuzzRecordText(f *testing.F) {
	for _, seed := range []string{`()`, `(,"")`, `(a,"b ""c"" \\",)`, `("a"b\,c)`, `(a\)`, `("`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		given := bytes.Split(append([]byte{}, text...), []byte{0})
		if got, err := ParseImage(Image(crdt.Row{Values: given})); err != nil || !slices.EqualFunc(got, given, bytes.Equal) {
			t.Fatalf("%q came back as %q, %v", given, got, err)
		}
		values, err := ParseImage(text)
		if err != nil {
			return
		}
		if again, err := ParseImage(Image(crdt.Row{Values: values})); err != nil || !reflect.DeepEqual(again, values) {
			t.Fatalf("%q came back as %q, %v", values, again, err)
		}
		// Postgres refuses a record whose closing parenthesis is escaped.
		if body := text[:len(text)-1]; (len(body)-len(bytes.TrimRight(body, `\`)))%2 == 1 {
			t.Fatalf("%s was read as %q", text, values)
		}
	})
}

func FuzzArrayText(f *testing.F) {
	for _, seed := range []string{"", "NULL", "a\x00b", `"\,{} `, "\x00\x00"} {
		f.Add(seed)
	}
	types := pgtype.NewMap()
	f.Fuzz(func(t *testing.T, text string) {
		key := Key(strings.ToValidUTF8(text, string(utf8.RuneError)))
		var parts []string
		if err := types.Scan(pgtype.TextArrayOID, pgtype.TextFormatCode, []byte(key.Literal()), &parts); err != nil || NewKey(parts...) != key {
			t.Fatalf("%s came back from %s as %q, %v", key, key.Literal(), parts, err)
		}
	})
}

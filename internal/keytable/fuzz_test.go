package keytable

import (
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgtype"
)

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

package initconfig_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/ops/initconfig"
)

func TestAddingATableLeavesTheRestOfTheFileAlone(t *testing.T) {
	const head = "# ours\nregion: a\nsecret: 0123456789abcdef0123456789abcdef\nregions:\n  a: {database: 'postgres://db/app'}\n"
	inbox := &initconfig.Guess{Mapping: keytable.Mapping{As: "inbox", Name: "billing.inbox", Key: []string{"id"}}}
	for rest, want := range map[string]string{
		"": "default= inbox=billing.inbox",
		"table:  # why\n  name: keys\n\n# more\n  key:\n  - token\nlease: 5s\n": "default=keys inbox=billing.inbox",
		"table: {name: keys}":                           "default=keys inbox=billing.inbox",
		"table:\r\n  name: keys\r\n\r\nlease: 5s\r\n":   "default=keys inbox=billing.inbox",
		"tables:\n  # first\n    pay:\n      name: p\n": "inbox=billing.inbox pay=p",
		"tables: {pay: {name: p}}\n":                    "too unusual",
		"tables:\n  inbox: {name: other}\n":             "labelled inbox already",
	} {
		text, err := initconfig.Add(head+rest, inbox)
		got := fmt.Sprint(err)
		if err == nil {
			path := filepath.Join(t.TempDir(), "idemesh.yaml")
			if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
			cfg, err := config.Load(path, "a")
			if err != nil || !strings.HasPrefix(text, head) || strings.Count(text, "# more") != strings.Count(rest, "# more") {
				t.Fatalf("%v in\n%s", err, text)
			}
			got = ""
			for _, m := range cfg.Mappings() {
				got += m.Label() + "=" + m.Name + " "
			}
		}
		if !strings.Contains(got, want) {
			t.Errorf("%q: got %s, want %s", rest, got, want)
		}
	}
}

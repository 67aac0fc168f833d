package itemstate

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"strings"
	"testing"
)

var writesItems = regexp.MustCompile(`(?i)\b(UPDATE|INSERT\s+INTO|MERGE\s+INTO|DELETE\s+FROM)\s+(ONLY\s+)?idemesh\.compensations\b`)

func TestNoOtherSourceChangesACompensation(t *testing.T) {
	// The schema has its functions, redaction changes only the copies of rows, and the others only store fixtures.
	exempt := map[string]bool{"migrations/sql": true, "migrations/redact.sql": true, "internal/compensation/compensationtest": true, "test": true}
	root, here := os.DirFS("../../.."), 0
	err := fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		if exempt[name] && entry.IsDir() {
			return fs.SkipDir
		}
		if extension := path.Ext(name); err != nil || exempt[name] || extension != ".go" && extension != ".sql" || strings.HasSuffix(name, "_test.go") {
			return err
		}
		text, err := fs.ReadFile(root, name)
		switch found := writesItems.Find(text); {
		case found == nil:
		case path.Dir(name) == "internal/db/itemstate":
			here++
		default:
			t.Errorf("%s has %q; move that statement to internal/db/itemstate", name, found)
		}
		return err
	})
	if statements, _ := files.ReadDir("."); err != nil || here != len(statements) {
		t.Errorf("the search found %d of this package's %d statements: %v", here, len(statements), err)
	}
}

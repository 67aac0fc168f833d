package docs

import (
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/idemesh/idemesh/"

// layout is the folders of docs/understand/architecture.md, from the top down.
type layout []string

// place returns the position of the deepest folder that holds a package, or -1.
func (l layout) place(pkg string) int {
	for ; pkg != "."; pkg = path.Dir(pkg) {
		if i := slices.Index(l, pkg); i >= 0 {
			return i
		}
	}
	return -1
}

// imports returns what each of the product's packages imports of the others. It leaves out
// tests, and the packages that only they use, whose names end in "test".
func imports(t *testing.T) map[string][]string {
	all := map[string][]string{}
	err := fs.WalkDir(os.DirFS(root), ".", func(file string, _ fs.DirEntry, err error) error {
		pkg := path.Dir(file)
		if err != nil || !strings.HasSuffix(file, ".go") || strings.HasSuffix(file, "_test.go") || strings.HasSuffix(pkg, "test") {
			return err
		}
		parsed, err := parser.ParseFile(token.NewFileSet(), file, read(t, file), parser.ImportsOnly)
		if err != nil {
			return err
		}
		imported := all[pkg]
		for _, spec := range parsed.Imports {
			if name, ours := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), module); ours && !slices.Contains(imported, name) {
				imported = append(imported, name)
			}
		}
		all[pkg] = imported
		return nil
	})
	if err != nil || len(all) == 0 {
		t.Fatalf("no packages: %v", err)
	}
	return all
}

// The compiler refuses a cycle of packages, but not one of folders.
func TestImportsRunDownTheTree(t *testing.T) {
	folders := layout(names(entries(read(t, "docs/understand/architecture.md"), "Folder")))
	for pkg, imported := range imports(t) {
		from := folders.place(pkg)
		if from < 0 {
			t.Errorf("%s is in no folder of the table in docs/understand/architecture.md", pkg)
		}
		for _, other := range imported {
			if to := folders.place(other); to >= 0 && to < from {
				t.Errorf("%s imports %s, but docs/understand/architecture.md has %s above %s", pkg, other, folders[to], folders[from])
			}
		}
	}
}

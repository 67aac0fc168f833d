package docs

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

// source is the product's code, by package folder. A running agent cannot list
// its routes, or the metrics that have no series yet, so the tests read them here.
func source(t *testing.T) map[string][]*ast.File {
	t.Helper()
	packages := map[string][]*ast.File{}
	for _, top := range []string{"internal", "idempotency"} {
		err := filepath.WalkDir(filepath.Join(root, top), func(path string, _ fs.DirEntry, err error) error {
			if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") || strings.Contains(path, "/demo/") {
				return err
			}
			file, err := parser.ParseFile(token.NewFileSet(), path, nil, parser.SkipObjectResolution)
			packages[filepath.Dir(path)] = append(packages[filepath.Dir(path)], file)
			return err
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	return packages
}

// text evaluates strings and constants, joined by +. All else is "?".
func text(expr ast.Expr, files []*ast.File, packages map[string][]*ast.File) string {
	switch expr := expr.(type) {
	case *ast.BasicLit:
		value, _ := strconv.Unquote(expr.Value)
		return value
	case *ast.BinaryExpr:
		return text(expr.X, files, packages) + text(expr.Y, files, packages)
	case *ast.SelectorExpr:
		for folder, theirs := range packages {
			if name, ok := expr.X.(*ast.Ident); ok && name.Name == filepath.Base(folder) {
				return text(expr.Sel, theirs, packages)
			}
		}
	case *ast.Ident:
		for _, file := range files {
			for node := range ast.Preorder(file) {
				if spec, ok := node.(*ast.ValueSpec); ok && spec.Names[0].Name == expr.Name && len(spec.Values) > 0 {
					return text(spec.Values[0], files, packages)
				}
			}
		}
	}
	return "?"
}

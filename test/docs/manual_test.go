package docs

import (
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const root = "../.."

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(root, path))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// pages returns the README and the pages under docs, by their paths from the root.
func pages(t *testing.T) map[string]string {
	t.Helper()
	all := map[string]string{"README.md": read(t, "README.md")}
	err := fs.WalkDir(os.DirFS(root), "docs", func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, ".md") {
			all[path] = read(t, path)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return all
}

// captures returns the first group of each match.
func captures(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

// entry is a name in code marks in the first cell of a table's row, and the row's other cells.
type entry struct {
	name  string
	cells []string
}

// entries reads the tables whose first column has the given heading.
func entries(page, heading string) (found []entry) {
	for _, table := range captures(`(?m)^\| `+heading+` \|.*\n\|[-|]+\n((?:\|.*\n)+)`, page) {
		for row := range strings.Lines(table) {
			cells := strings.Split(strings.Trim(row, "| \n"), " | ")
			for _, name := range captures("`([^`]+)`", cells[0]) {
				found = append(found, entry{name, cells[1:]})
			}
		}
	}
	return found
}

func names(entries []entry) (all []string) {
	for _, e := range entries {
		all = append(all, e.name)
	}
	return all
}

// agree reports what only one side has.
func agree(t *testing.T, page string, documented, actual []string) {
	t.Helper()
	if len(actual) == 0 {
		t.Errorf("found nothing in the code to compare %s with", page)
	}
	for _, name := range slices.Compact(slices.Sorted(slices.Values(slices.Concat(documented, actual)))) {
		if !slices.Contains(documented, name) {
			t.Errorf("%s lacks %s", page, name)
		} else if !slices.Contains(actual, name) {
			t.Errorf("%s has %s, which the code does not", page, name)
		}
	}
}

var codeBlock = regexp.MustCompile("(?s)```.*?```")

// anchors names a page's headings as GitHub does.
func anchors(page string) (all []string) {
	for _, heading := range captures(`(?m)^#+ (.*)`, codeBlock.ReplaceAllString(page, "")) {
		all = append(all, strings.ReplaceAll(regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(heading), ""), " ", "-"))
	}
	return all
}

func TestLinksLeadSomewhere(t *testing.T) {
	all := pages(t)
	all["CHANGELOG.md"] = read(t, "CHANGELOG.md")
	for path, page := range all {
		for _, link := range captures(`\]\(([^):]+)\)`, codeBlock.ReplaceAllString(page, "")) {
			file, anchor, _ := strings.Cut(link, "#")
			target := path
			if file != "" {
				target = filepath.Join(filepath.Dir(path), file)
			}
			if _, err := os.Stat(filepath.Join(root, target)); err != nil {
				t.Errorf("%s links to %s, which is not there", path, link)
			} else if anchor != "" && !slices.Contains(anchors(all[target]), anchor) {
				t.Errorf("%s links to %s, which has no such heading", path, link)
			}
		}
	}
}

func TestTheReadmeListsEveryPage(t *testing.T) {
	const index = "README.md"
	_, list, _ := strings.Cut(read(t, index), "\n## Documentation\n")
	listed := append(captures(`\]\((docs/[\w/-]+\.md)\)`, list), index)
	agree(t, index, listed, slices.Collect(maps.Keys(pages(t))))
}

func TestMakeTargetsInTheManualExist(t *testing.T) {
	targets := strings.Fields(strings.Join(captures(`(?m)^\.PHONY:(.*)`, read(t, "Makefile")), " "))
	var named []string
	for _, page := range pages(t) {
		named = append(named, captures("(?m)(?:^|`)make ([a-z-]+)", page)...)
	}
	for _, target := range named {
		if !slices.Contains(targets, target) {
			t.Errorf("the manual has make %s, which the Makefile does not", target)
		}
	}
}

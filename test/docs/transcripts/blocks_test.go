package transcripts

import (
	"flag"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "rewrite the output in the manual")

const manual = "../../../docs"

var (
	markedBlock = regexp.MustCompile("(?s)(<!-- output: ([\\w-]+) -->\n```\\w+\n)(.*?)```")
	// measured matches what differs between runs. The manual keeps the figures of one run.
	measured = regexp.MustCompile(`(?m)\b[\d.]+ ?(ms|s|[kM]?B)\b|\bmet +\d+|^webhook-(timestamp|signature): .*`)
	padding  = regexp.MustCompile(` {2,}`)
)

// stable leaves what must be the same in every run.
func stable(output string) string {
	return padding.ReplaceAllString(measured.ReplaceAllString(output, "?"), "  ")
}

// checkManual requires each output to be in the manual, and each marked block to be an output.
func checkManual(t *testing.T, outputs map[string]string) {
	shown := map[string]bool{}
	must(t, filepath.WalkDir(manual, func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".md") {
			return err
		}
		page, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		updated := markedBlock.ReplaceAllStringFunc(string(page), func(block string) string {
			match := markedBlock.FindStringSubmatch(block)
			opening, name, text := match[1], match[2], match[3]
			output, known := outputs[name]
			shown[name] = true
			switch {
			case !known:
				t.Errorf("%s shows the output %s, which the story does not have", path, name)
			case stable(text) == stable(output):
			case *update:
				return opening + output + "```"
			default:
				t.Errorf("%s shows\n%s\nbut the output is\n%s\nif that is meant, run this test with -update", path, text, output)
			}
			return block
		})
		if updated == string(page) {
			return nil
		}
		return os.WriteFile(path, []byte(updated), 0o644)
	}))
	for name, output := range outputs {
		if !shown[name] {
			t.Errorf("no page shows the output %s:\n%s", name, output)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

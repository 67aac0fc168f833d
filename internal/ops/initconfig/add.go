package initconfig

import (
	"fmt"
	"maps"
	"reflect"
	"regexp"

	"go.yaml.in/yaml/v4"

	"github.com/idemesh/idemesh/internal/keytable"
)

var (
	// tableSection is the line `table:`, and then all up to the next setting.
	tableSection = regexp.MustCompile(`(?m)^table:.*\n?(?:(?:[ #\r].*)?\n|[ ].*\z)*`)
	indentedLine = regexp.MustCompile(`(?m)^ `)
	// tablesLine also finds how far the first entry is indented.
	tablesLine = regexp.MustCompile(`(?m)^(tables:\s*?(?:#.*)?\n)(?:\s*?(?:#.*)?\n)*( +)`)
)

// Add returns a configuration with one more table, and with its comments and layout as they were.
// The table that it had under `table`, written or not, moves to tables.default.
func Add(text string, found *Guess) (string, error) {
	var before map[string]any
	if yaml.Unmarshal([]byte(text), &before) != nil || before == nil {
		return "", byHand(found)
	}
	tables, listed := before["tables"].(map[string]any)
	if !listed {
		tables = map[string]any{keytable.DefaultLabel: before["table"]}
		text = tableSection.ReplaceAllStringFunc(text, asDefault)
		if !tablesLine.MatchString(text) {
			text += "\ntables:\n  default:\n"
		}
	}
	if _, taken := tables[found.As]; taken {
		return "", fmt.Errorf("it has a table labelled %s already; choose another label", found.As)
	}
	at := tablesLine.FindStringSubmatchIndex(text)
	if at == nil {
		return "", byHand(found)
	}
	text = text[:at[3]] + entry(found, text[at[4]:at[5]]) + text[at[3]:]

	// The edit goes by lines, so make sure that it has changed the meaning of nothing else.
	var after map[string]any
	err := yaml.Unmarshal([]byte(text), &after)
	added, _ := after["tables"].(map[string]any)
	want := maps.Clone(before)
	delete(want, "table")
	want["tables"], tables[found.As] = tables, added[found.As]
	if err != nil || !reflect.DeepEqual(after, want) {
		return "", byHand(found)
	}
	return text, nil
}

func asDefault(section string) string {
	return "tables:\n  default" + indentedLine.ReplaceAllString(section[len("table"):], "   ")
}

func byHand(found *Guess) error {
	return fmt.Errorf("its layout is too unusual to edit; print the entry %s with --output -, and put it under tables yourself", found.As)
}

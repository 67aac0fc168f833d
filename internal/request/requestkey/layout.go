package requestkey

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/idemesh/idemesh/internal/config"
)

// Fields are what a key's columns are filled from.
type Fields struct {
	Tenant, Scope, Key string
	// rawKey is the header as it was sent, quotes included.
	rawKey string
}

func (f Fields) value(field string) string {
	switch {
	case field == config.TenantField:
		return f.Tenant
	case field == config.ScopeField:
		return f.Scope
	case field == config.RawKeyField && f.rawKey != "":
		return f.rawKey
	}
	return f.Key
}

// fill refuses a value that holds the separator after it: with "{tenant}:{key}",
// tenant "a:b" could otherwise reach the keys of tenant "a".
func (f Fields) fill(t config.Template) (string, error) {
	filled := t.Texts[0]
	for i, field := range t.Fields {
		value, after := f.value(field), t.Texts[i+1]
		if i < len(t.Fields)-1 && strings.Index(value+after, after) < len(value) {
			return "", fmt.Errorf("the %s may not contain %q", strings.Trim(field, "{}"), after)
		}
		filled += value + after
	}
	return filled, nil
}

// layout has one template for each key column.
type layout []config.Template

func (l layout) uses(field string) bool {
	return slices.ContainsFunc(l, func(t config.Template) bool { return slices.Contains(t.Fields, field) })
}

func newLayout(columns []string, given map[string]string) (layout, error) {
	for _, name := range slices.Sorted(maps.Keys(given)) {
		if !slices.Contains(columns, name) {
			return nil, fmt.Errorf("columns names %q, but the table's key is %q", name, columns)
		}
	}
	templates := guessTemplates(columns)
	maps.Copy(templates, given)
	l := make(layout, len(columns))
	for i, name := range columns {
		text, ok := templates[name]
		if !ok {
			return nil, fmt.Errorf(`nothing says what goes in key column %q: add it to columns, as "{tenant}", "{scope}", "{key}" or a fixed value`, name)
		}
		var err error
		if l[i], err = config.ParseTemplate(text); err != nil {
			return nil, fmt.Errorf("column %q: %w", name, err)
		}
	}
	if !l.uses(config.KeyField) && !l.uses(config.RawKeyField) {
		return nil, errors.New("no key column holds {key}: add it to columns")
	}
	return l, nil
}

// guessTemplates fills only the columns whose role is plain.
func guessTemplates(columns []string) map[string]string {
	templates := map[string]string{}
	var keys, others []string
	for _, name := range columns {
		switch lower := strings.ToLower(name); {
		case len(columns) == 1 || strings.Contains(lower, "key") || strings.Contains(lower, "token"):
			keys = append(keys, name)
		case lower == "scope":
			templates[name] = config.ScopeField
		default:
			others = append(others, name)
		}
	}
	if len(keys) == 1 {
		templates[keys[0]] = config.KeyField
		if len(others) == 1 {
			templates[others[0]] = config.TenantField
		}
	}
	return templates
}

package requestkey

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
)

// Placeholders of a column's template.
const (
	tenantField = "{tenant}"
	scopeField  = "{scope}"
	keyField    = "{key}"
	rawKeyField = "{raw_key}"
)

var placeholder = regexp.MustCompile(`\{[^{}]*\}`)

// Fields are what a key's columns are filled from.
type Fields struct {
	Tenant, Scope, Key string
	// rawKey is the header as it was sent, quotes included.
	rawKey string
}

func (f Fields) value(field string) string {
	switch {
	case field == tenantField:
		return f.Tenant
	case field == scopeField:
		return f.Scope
	case field == rawKeyField && f.rawKey != "":
		return f.rawKey
	}
	return f.Key
}

// template is texts[0], fields[0], texts[1], ... texts[len(fields)].
type template struct{ texts, fields []string }

// CheckTemplate reports what is wrong with one column's template.
func CheckTemplate(text string) error {
	_, err := parseTemplate(text)
	return err
}

func parseTemplate(text string) (template, error) {
	t := template{texts: placeholder.Split(text, -1), fields: placeholder.FindAllString(text, -1)}
	if err := checkText(text); err != nil {
		return t, fmt.Errorf("the template %w", err)
	}
	if strings.ContainsAny(strings.Join(t.texts, ""), "{}") {
		return t, fmt.Errorf("%q has an unmatched brace", text)
	}
	for i, field := range t.fields {
		if !slices.Contains([]string{tenantField, scopeField, keyField, rawKeyField}, field) {
			return t, fmt.Errorf("%q is unknown: use {tenant}, {scope}, {key} or {raw_key}", field)
		}
		if i > 0 && t.texts[i] == "" {
			return t, fmt.Errorf("%q needs a separator before %s", text, field)
		}
	}
	return t, nil
}

// fill refuses a value that holds the separator after it: with "{tenant}:{key}",
// tenant "a:b" could otherwise reach the keys of tenant "a".
func (t template) fill(f Fields) (string, error) {
	filled := t.texts[0]
	for i, field := range t.fields {
		value, after := f.value(field), t.texts[i+1]
		if i < len(t.fields)-1 && strings.Index(value+after, after) < len(value) {
			return "", fmt.Errorf("the %s may not contain %q", strings.Trim(field, "{}"), after)
		}
		filled += value + after
	}
	return filled, nil
}

// layout has one template for each key column.
type layout []template

func (l layout) uses(field string) bool {
	return slices.ContainsFunc(l, func(t template) bool { return slices.Contains(t.fields, field) })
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
		if l[i], err = parseTemplate(text); err != nil {
			return nil, fmt.Errorf("column %q: %w", name, err)
		}
	}
	if !l.uses(keyField) && !l.uses(rawKeyField) {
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
			templates[name] = scopeField
		default:
			others = append(others, name)
		}
	}
	if len(keys) == 1 {
		templates[keys[0]] = keyField
		if len(others) == 1 {
			templates[others[0]] = tenantField
		}
	}
	return templates
}

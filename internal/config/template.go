package config

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// The placeholders of a key column's template.
const (
	TenantField = "{tenant}"
	ScopeField  = "{scope}"
	KeyField    = "{key}"
	RawKeyField = "{raw_key}"
)

var placeholder = regexp.MustCompile(`\{[^{}]*\}`)

// Template fills a key column: Texts[0], Fields[0], Texts[1], ... Texts[len(Fields)].
type Template struct{ Texts, Fields []string }

// ParseTemplate reads one, such as "{tenant}:{key}".
func ParseTemplate(text string) (Template, error) {
	t := Template{Texts: placeholder.Split(text, -1), Fields: placeholder.FindAllString(text, -1)}
	if runes := []rune(text); text == "" || len(runes) > 255 || string(runes) != text || slices.ContainsFunc(runes, unicode.IsControl) {
		return t, fmt.Errorf("the template %.40q must be 1 to 255 characters of UTF-8, with no control character", text)
	}
	if strings.ContainsAny(strings.Join(t.Texts, ""), "{}") {
		return t, fmt.Errorf("%q has an unmatched brace", text)
	}
	for i, field := range t.Fields {
		if !slices.Contains([]string{TenantField, ScopeField, KeyField, RawKeyField}, field) {
			return t, fmt.Errorf("%q is unknown: use {tenant}, {scope}, {key} or {raw_key}", field)
		}
		if i > 0 && t.Texts[i] == "" {
			return t, fmt.Errorf("%q needs a separator before %s", text, field)
		}
	}
	return t, nil
}

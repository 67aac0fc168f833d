package keytable

import (
	"bytes"
	"encoding/json"
	"regexp"
	"slices"

	"github.com/idemesh/idemesh/crdt"
)

// A json column can hold NUL, half a surrogate pair or a vast exponent; jsonb cannot.
var unfitForJSONB = regexp.MustCompile(`(?i)\\u0000|\\ud[89a-f]|(^|[:,\[\s])-?[\d.]+e[+-]?\d{5}`)

// RowJSON renders a row as an object that jsonb can store, much as to_jsonb would.
func (t *Table) RowJSON(row crdt.Row) []byte {
	out := append(make([]byte, 0, row.Size()+32*len(row.Columns)), '{')
	for i, name := range row.Columns {
		if i > 0 {
			out = append(out, ',')
		}
		column, _ := t.Column(name)
		out = append(appendString(out, []byte(name)), ':')
		out = appendValue(out, column, row.Values[i])
	}
	return append(out, '}')
}

// KeyJSON renders a key as {column: value}.
func (t *Table) KeyJSON(key Key) []byte {
	row := crdt.Row{Columns: t.Mapping.Key}
	for _, part := range key.Parts() {
		row.Values = append(row.Values, []byte(part))
	}
	return t.RowJSON(row)
}

// Named is a key as users are shown it.
type Named struct {
	// Table is a label.
	Table string `json:"table"`
	// Key is {column: value}, and KeyParts its values in the mapping's order.
	Key      json.RawMessage `json:"key"`
	KeyParts []string        `json:"key_parts"`
}

// Split takes the label out of KeyParts, once those have been read from a column key_parts.
func (n *Named) Split() {
	key := NewKey(n.KeyParts...)
	n.Table, n.KeyParts = key.Label(), key.Parts()
}

// Joined returns the key.
func (n Named) Joined() Key { return KeyIn(n.Table, n.KeyParts...) }

func appendValue(out []byte, column Column, value []byte) []byte {
	if value == nil {
		return append(out, "null"...)
	}
	switch column.Base {
	case "jsonb", "int2", "int4", "int8", "numeric", "float4", "float8":
		if json.Valid(value) { // NaN and Infinity are not.
			return append(out, value...)
		}
	case "json":
		if json.Valid(value) && !unfitForJSONB.Match(value) {
			return append(out, value...)
		}
	case "bool":
		if string(value) == "t" {
			return append(out, "true"...)
		}
		return append(out, "false"...)
	case "timestamp", "timestamptz":
		value = bytes.Replace(value, []byte(" "), []byte("T"), 1)
		if bytes.HasSuffix(value, []byte("+00")) {
			value = append(value, ":00"...)
		}
	}
	return appendString(out, value)
}

func appendString(out, text []byte) []byte {
	if !slices.ContainsFunc(text, func(b byte) bool { return b < ' ' || b > '~' || b == '"' || b == '\\' }) {
		return append(append(append(out, '"'), text...), '"')
	}
	quoted, _ := json.Marshal(string(text)) // Strings always marshal.
	return append(out, quoted...)
}

package dashboard

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"
)

// Rows are compared here and not in the page, whose JSON parser would round
// long numbers and so make two charge ids look equal.
const (
	// maxValue is how many bytes of a value are shown. All are compared.
	maxValue = 4000
	// An object with more members, or nested deeper, is shown as one value.
	maxMembers = 50
	maxDepth   = 2
)

// field is a column, or a member of a JSON column, in both rows.
type field struct {
	Path []string `json:"path"`
	// A side is nil if it lacks the field.
	Winner  *value `json:"winner"`
	Loser   *value `json:"loser"`
	Differs bool   `json:"differs"`
}

type value struct {
	Text string `json:"text"`
	// Form is text, bytes (shown as the text they spell) or json.
	Form string `json:"form"`
	// Omitted counts the bytes that follow Text.
	Omitted int `json:"omitted,omitempty"`
}

// compare lists the fields of two rows, either of which may be empty.
func compare(winner, loser json.RawMessage) []field {
	return appendFields([]field{}, nil, winner, loser)
}

func appendFields(fields []field, path []string, winner, loser json.RawMessage) []field {
	ours, oursOpen := members(winner)
	theirs, theirsOpen := members(loser)
	names := slices.AppendSeq(slices.Collect(maps.Keys(ours)), maps.Keys(theirs))
	slices.Sort(names)
	names = slices.Compact(names)
	if len(path) > 0 && (!oursOpen || !theirsOpen || len(names) == 0 || len(names) > maxMembers || len(path) > maxDepth) {
		// Both come from jsonb, which prints equal values alike.
		return append(fields, field{path, show(winner), show(loser), !bytes.Equal(winner, loser)})
	}
	for _, name := range names {
		fields = appendFields(fields, append(slices.Clone(path), name), ours[name], theirs[name])
	}
	return fields
}

// members opens an object. What is absent counts as one without members.
func members(raw json.RawMessage) (all map[string]json.RawMessage, ok bool) {
	ok = len(raw) == 0 || raw[0] == '{' && json.Unmarshal(raw, &all) == nil
	return all, ok
}

func show(raw json.RawMessage) *value {
	if len(raw) == 0 {
		return nil
	}
	v := &value{Text: string(raw), Form: "json"}
	if raw[0] == '"' && json.Unmarshal(raw, &v.Text) == nil {
		v.Form = "text"
		if digits, isBytea := strings.CutPrefix(v.Text, `\x`); isBytea {
			if decoded, err := hex.DecodeString(digits); err == nil && utf8.Valid(decoded) {
				v.Text, v.Form = string(decoded), "bytes"
			}
		}
	}
	if len(v.Text) > maxValue {
		kept := strings.ToValidUTF8(v.Text[:maxValue], "")
		v.Text, v.Omitted = kept, len(v.Text)-len(kept)
	}
	return v
}

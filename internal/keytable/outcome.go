package keytable

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"net/http"
	"strconv"

	"github.com/idemesh/idemesh/crdt"
)

// Outcome reads the mapped request hash, status and effect from a row.
func (t *Table) Outcome(row crdt.Row) crdt.Outcome {
	hash, _ := row.Get(t.Mapping.RequestHash)
	code, _ := row.Get(t.Mapping.StatusCode)
	// A status may be stored as a line, such as "201 Created".
	code, _, _ = bytes.Cut(code, []byte(" "))
	status, _ := strconv.Atoi(string(code))
	// Without a state, a row that has no status yet is only a claim.
	unanswered := !t.Mapping.State.Mapped() && t.Mapping.StatusCode != "" && (code == nil || string(code) == "0")
	return crdt.Outcome{RequestHash: string(hash), Status: status, Effect: t.effect(row), Provisional: status == http.StatusAccepted || unanswered}
}

// Succeeded reports whether a version, which may be nil, shows a success. An application may run any other again.
func (t *Table) Succeeded(v *crdt.Version) bool {
	if v == nil || v.State != crdt.Completed {
		return false
	}
	o := t.Outcome(v.Row)
	return o.Status >= 200 && o.Status < 400 || o.Status == 0 && o.Effect != ""
}

// EffectColumn is the column that holds table.effect, or empty.
func (t *Table) EffectColumn() string { return t.effectColumn }

func (t *Table) effect(row crdt.Row) string {
	value, _ := row.Get(t.effectColumn)
	column, _ := t.Column(t.effectColumn)
	if len(t.effectPath) == 0 && !column.isJSON() {
		return string(value)
	}
	if column.Base == "bytea" {
		value, _ = hex.AppendDecode(nil, bytes.TrimPrefix(value, []byte(`\x`)))
	}
	for _, step := range t.effectPath {
		value = jsonMember(value, step)
	}
	var text string
	if json.Unmarshal(value, &text) == nil {
		return text // Empty for null.
	}
	return string(bytes.TrimSpace(value))
}

// jsonMember returns an object's member or an array's element, or nil.
func jsonMember(document []byte, step string) []byte {
	var object map[string]json.RawMessage
	if json.Unmarshal(document, &object) == nil {
		return object[step]
	}
	var array []json.RawMessage
	i, err := strconv.Atoi(step)
	if err != nil || json.Unmarshal(document, &array) != nil || i < 0 || i >= len(array) {
		return nil
	}
	return array[i]
}

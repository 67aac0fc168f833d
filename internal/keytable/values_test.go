package keytable

import (
	"testing"

	"github.com/idemesh/idemesh/crdt"
)

// oneValue returns a table and a row with the single column v.
func oneValue(base string, value []byte) (*Table, crdt.Row) {
	return &Table{Columns: []Column{{Name: "v", Base: base}}}, crdt.Row{Columns: []string{"v"}, Values: [][]byte{value}}
}

func TestEffectIsReadFromAColumnOrAPath(t *testing.T) {
	for _, c := range []struct{ base, effect, value, want string }{
		{"text", "v", `"ch_1"`, `"ch_1"`},
		{"jsonb", "v", `"ch_1"`, "ch_1"},
		{"jsonb", "v.id", `{"id": "ch_1"}`, "ch_1"},
		{"json", "v.id", `{"id": "\u0063h_1"}`, "ch_1"},
		{"jsonb", "v.id", `{"id": 9007199254740993}`, "9007199254740993"},
		{"text", "v.charges.1.id", `{"charges": [{}, {"id": "ch_2"}]}`, "ch_2"},
		{"bytea", "v.a", `\x7b2261223a377d`, "7"},
		{"jsonb", "v.id", `{"id": null}`, ""},
		{"jsonb", "v.id", `{"ID": "ch_1"}`, ""},
		{"jsonb", "v.2", `[1, 2]`, ""},
		{"jsonb", "v.-1", `[1, 2]`, ""},
		{"text", "v.id", "<html>", ""},
	} {
		table, row := oneValue(c.base, []byte(c.value))
		if err := table.resolveEffect(&c.effect); err != nil {
			t.Fatal(err)
		}
		if got := table.Outcome(row).Effect; got != c.want {
			t.Errorf("%s of %s %s: got %q, want %q", c.effect, c.base, c.value, got, c.want)
		}
	}
}

func TestStatusIsReadFromANumberOrALine(t *testing.T) {
	for value, want := range map[string]int{"402": 402, "503 Service Unavailable": 503, "ok": 0, "": 0} {
		table, row := oneValue("text", []byte(value))
		table.Mapping.StatusCode = "v"
		if got := table.Outcome(row).Status; got != want {
			t.Errorf("%q: got %d, want %d", value, got, want)
		}
	}
}

func TestRowWithNoStateAndNoStatusIsProvisional(t *testing.T) {
	for status, want := range map[string]bool{"0": true, "201": false} {
		table, row := oneValue("int4", []byte(status))
		table.Mapping.StatusCode = "v"
		if got := table.Outcome(row).Provisional; got != want {
			t.Errorf("status %s: got %t, want %t", status, got, want)
		}
	}
}

func TestRowJSONHoldsOnlyWhatJSONBCan(t *testing.T) {
	for _, c := range []struct{ base, value, want string }{
		{"int8", "9007199254740993", "9007199254740993"},
		{"numeric", "NaN", `"NaN"`},
		{"bool", "t", "true"},
		{"text", "12", `"12"`},
		{"text", "", `""`},
		{"bytea", `\x00`, `"\\x00"`},
		{"timestamptz", "2031-02-03 04:05:06+00", `"2031-02-03T04:05:06+00:00"`},
		{"timestamptz", "infinity", `"infinity"`},
		{"json", `{"a": [1e3]}`, `{"a": [1e3]}`},
		{"json", `"\u0000"`, `"\"\\u0000\""`},
		{"json", `"\uD800"`, `"\"\\uD800\""`},
		{"json", `[1e999999]`, `"[1e999999]"`},
		{"json", `1e999999`, `"1e999999"`},
	} {
		table, row := oneValue(c.base, []byte(c.value))
		if got, want := string(table.RowJSON(row)), `{"v":`+c.want+"}"; got != want {
			t.Errorf("%s %s: got %s, want %s", c.base, c.value, got, want)
		}
	}
}

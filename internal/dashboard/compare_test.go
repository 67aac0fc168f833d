package dashboard

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func TestRowsAreComparedExactly(t *testing.T) {
	long := strings.Repeat("x", maxValue-1)
	for name, c := range map[string]struct {
		winner, loser string
		want          []string
	}{
		"members of a JSON column": {
			`{"state": "done", "response": {"id": "ch_1", "cents": 5}}`, `{"state": "done", "response": {"id": "ch_2", "cents": 5, "fee": 1}}`,
			[]string{"response.cents: 5 = 5", "response.fee: absent ≠ 1", "response.id: ch_1 ≠ ch_2", "state: done = done"},
		},
		"numbers past float64":    {`{"id": 9007199254740993}`, `{"id": 9007199254740992}`, []string{"id: 9007199254740993 ≠ 9007199254740992"}},
		"a number and its string": {`{"id": 1}`, `{"id": "1"}`, []string{"id: 1 ≠ 1"}},
		"an object and null":      {`{"r": {"a": 1}}`, `{"r": null}`, []string{`r: {"a": 1} ≠ null`}},
		"empty objects":           {`{"r": {}}`, `{"r": {}}`, []string{"r: {} = {}"}},
		"deep nesting":            {``, `{"a": {"b": {"c": {"d": 1}}}}`, []string{`a.b.c: absent ≠ {"d": 1}`}},
		"bytes":                   {`{"body": "\\x6f6b"}`, `{"body": "\\xff"}`, []string{`body: ok ≠ \xff`}},
		"past what is shown":      {`{"v": "` + long + `é1"}`, `{"v": "` + long + `é2"}`, []string{"v: " + long + "+3 ≠ " + long + "+3"}},
		"no rows":                 {``, ``, nil},
	} {
		t.Run(name, func(t *testing.T) {
			var got []string
			for _, f := range compare([]byte(c.winner), []byte(c.loser)) {
				sign := map[bool]string{true: "≠", false: "="}[f.Differs]
				got = append(got, fmt.Sprintf("%s: %s %s %s", strings.Join(f.Path, "."), spell(f.Winner), sign, spell(f.Loser)))
			}
			if !slices.Equal(got, c.want) {
				t.Errorf("got  %q\nwant %q", got, c.want)
			}
		})
	}
}

func spell(v *value) string {
	switch {
	case v == nil:
		return "absent"
	case v.Omitted > 0:
		return fmt.Sprintf("%s+%d", v.Text, v.Omitted)
	}
	return v.Text
}

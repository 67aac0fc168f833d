package keytable

import (
	"slices"
	"testing"
)

func TestAKeyKnowsItsTableWhateverItsValues(t *testing.T) {
	seen := map[Key]bool{}
	for _, label := range []string{DefaultLabel, "payouts"} {
		for _, values := range [][]string{{""}, {"k"}, {"k", ""}, {LabelMark + "payouts"}, {"k", LabelMark + "payouts"}, {"k", LabelMark + DefaultLabel}} {
			key := KeyIn(label, values...)
			if seen[key] || key.Label() != label || !slices.Equal(key.Parts(), values) || NewKey(key.Stored()...) != key {
				t.Errorf("%q in %s became %s", values, label, key)
			}
			seen[key] = true
		}
	}
	if key := KeyIn(DefaultLabel, "acme", "k"); key != "acme\x00k" {
		t.Errorf("the ids of items and grants derive from the default table's keys, and one is now %q", string(key))
	}
}

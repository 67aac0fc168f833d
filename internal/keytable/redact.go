package keytable

import (
	"fmt"
	"slices"
	"strings"
)

// CheckRedact refuses an entry of table.redact that would hide nothing, or hide what a compensation needs.
func (t *Table) CheckRedact() error {
	for _, entry := range t.Mapping.Redact {
		path := []string{entry}
		if _, found := t.Column(entry); !found {
			path = strings.Split(entry, ".")
		}
		column, found := t.Column(path[0])
		switch effect := t.Mapping.Effect; {
		case !found:
			return t.noSuchColumn("redact", path[0])
		case slices.Contains(path, "") || len(path) > 1 && strings.ContainsAny(entry, "[]*"):
			return fmt.Errorf("table.redact lists %q: write a column, or names joined by dots such as response.cards.number; arrays need no mention", entry)
		case slices.Contains(t.Mapping.Key, path[0]):
			return fmt.Errorf("table.redact lists %q, but a compensation must name its key; to keep a credential out of keys, use gateway.tenant.credential", entry)
		case effect == entry || strings.HasPrefix(effect, entry+".") || path[0] == t.effectColumn && !column.isJSON():
			return fmt.Errorf("table.redact lists %q, which would hide table.effect from compensations: list only the secret members of a JSON column", entry)
		}
	}
	return nil
}

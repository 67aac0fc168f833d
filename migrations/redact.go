package migrations

import (
	_ "embed"
	"slices"
)

//go:embed redact.sql
var redactSQL string

// redactionSteps takes what table.redact names out of the copies that were stored before it did.
func (s *database) redactionSteps() []step {
	if !slices.ContainsFunc(s.tables, func(a *adoptee) bool { return len(a.table.Mapping.Redact) > 0 }) {
		return nil
	}
	return []step{{title: "redact stored conflicts and compensations", sql: redactSQL}}
}

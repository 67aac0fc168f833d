package migrations

import (
	_ "embed"

	"github.com/idemesh/idemesh/internal/keytable"
)

//go:embed redact.sql
var redactSQL string

// redactionSteps takes what table.redact names out of the copies that were stored before it did.
func redactionSteps(t *keytable.Table) ([]step, error) {
	if err := t.CheckRedact(); err != nil || len(t.Mapping.Redact) == 0 {
		return nil, err
	}
	return []step{{title: "redact stored conflicts and compensations", sql: redactSQL}}, nil
}

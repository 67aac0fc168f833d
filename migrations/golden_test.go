package migrations_test

import (
	"testing"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/golden"
	"github.com/idemesh/idemesh/migrations"
)

func TestGoldenTrigger(t *testing.T) {
	t.Parallel()
	golden.Check(t, func(table *keytable.Table) string {
		sql, err := migrations.TriggerFunctions(table, golden.Identity)
		if err != nil {
			return err.Error()
		}
		return sql
	})
}

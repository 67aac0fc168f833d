package migrations

import (
	"context"

	"github.com/idemesh/idemesh/internal/keytable"
)

// The functions here make the checks of Run for any role, and change nothing.

// CheckServer returns why Run would refuse the server, with the fix.
func CheckServer(ctx context.Context, db keytable.Querier, m keytable.Mapping) error {
	return (&site{onlooker: true}).checkServer(ctx, db, Options{Mapping: m}, &keytable.Identity{})
}

// Adoption is how a table stands.
type Adoption struct {
	// Intact is set if its triggers are enabled, and it is published and has a replica identity.
	Intact bool
	// Sequences feed its defaults, so an agent must be able to use them.
	Sequences []string
}

// CheckTable returns why Run would refuse the table, with the fix.
func CheckTable(ctx context.Context, db keytable.Querier, t *keytable.Table, agentRole string) (Adoption, error) {
	s := &site{onlooker: true, table: t, agent: agentRole}
	err := s.checkTable(ctx, db)
	return Adoption{Intact: s.hasTriggers && s.isPublished && !s.needsIdentity, Sequences: s.sequences}, err
}

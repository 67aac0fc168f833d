package merge

import (
	"context"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// AddEvidence attaches a late "update" or "delete" to an execution's in_doubt
// item, if it has one that stands. It does for writers that name their
// execution what the trigger does for those that do not. row is JSON, or nil.
func (s *Store) AddEvidence(ctx context.Context, key keytable.Key, id crdt.ID, operation string, row []byte) error {
	_, err := s.pool.Exec(ctx, `INSERT INTO idemesh.evidence (compensation_id, operation, "row")
		SELECT id, $2, $3 FROM idemesh.compensations WHERE id = $1 AND kind = 'in_doubt' AND reason <> 'withdrawn'`,
		executionID(key, id, ""), operation, row)
	return err
}

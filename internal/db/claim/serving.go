package claim

import (
	"sync"

	"github.com/idemesh/idemesh/crdt"
)

// Serving is the runs of one process, from before their claim until their outcome is stored.
// Their renewals may be late, but the process knows that they are alive. It is safe for concurrent use.
type Serving struct{ tokens sync.Map }

// Begin adds a run.
func (s *Serving) Begin(e Execution) { s.tokens.Store(e.Token, struct{}{}) }

// End removes it.
func (s *Serving) End(e Execution) { s.tokens.Delete(e.Token) }

// Has reports whether a row, which may be nil, is the claim of such a run, and not yet in doubt.
func (s *Serving) Has(row *Row) bool {
	if row == nil || row.State != crdt.Pending || row.Doubt != "" {
		return false
	}
	_, found := s.tokens.Load(row.Token)
	return found
}

package ledger

import (
	"slices"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// noteForgotten keeps track of the results that the ledger lets go of. An effect can be dated after its result, as by a provider's clock.
func (s *step) noteForgotten(t *followed, before, after []*crdt.Known) {
	at := s.at.of(t)
	for _, v := range before {
		if v.State == crdt.Completed && !slices.ContainsFunc(after, func(w *crdt.Known) bool { return w.ID() == v.ID() }) {
			at.forgotten = max(at.forgotten, min(v.Stamp+s.options.SettleAfter.Microseconds(), s.at.Clock))
		}
	}
}

// inquire has the provider asked about each key that has changed, if this region owes something for it or has one of its effects' items.
// The verdicts must have been stored, and the entries saved.
func (s *step) inquire() {
	for _, r := range s.order {
		if s.remembers(r.table) == 0 {
			continue
		}
		owns := slices.ContainsFunc(r.Versions, func(v *crdt.Known) bool { return v.Effect != "" && v.Origin == s.options.Region })
		// A key that is set aside may not fit this database's encoding.
		if r.refusal == "" && r.gained && (owns || r.Verdicts != nil && len(r.Verdicts.Owed) > 0) {
			s.batch.Queue(`INSERT INTO idemesh.inquiries AS i (key_hash, key_parts, due, seq, seen) VALUES ($1, $2, clock_timestamp(), $3, `+keytable.NowSQL+`)
				ON CONFLICT (key_hash) DO UPDATE SET (due, seq, seen, wakes, waiting_for) = (excluded.due, excluded.seq, excluded.seen, i.wakes + 1, excluded.waiting_for),
					waiting_since = CASE i.waiting_for WHEN excluded.waiting_for THEN i.waiting_since ELSE excluded.waiting_since END`, r.hash, r.Key.Stored(), r.seq)
		}
	}
}

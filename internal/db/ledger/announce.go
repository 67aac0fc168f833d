package ledger

import (
	"encoding/hex"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// StaleChannel tells the processes that cache replays of each result that has changed or left the table.
// A message is the key's [StaleName], or empty if any may have.
const StaleChannel = "idemesh_stale"

// StaleName is a key's name on StaleChannel.
func StaleName(key keytable.Key) string {
	hash := hashOf(key)
	return hex.EncodeToString(hash[:])
}

// CapturedUntilSQL is the time up to which all such changes have been announced, or 0 during a gap.
const CapturedUntilSQL = "(SELECT CASE WHEN EXISTS (SELECT FROM idemesh.tables WHERE gap <> 'closed') THEN 0 ELSE clock END FROM idemesh.capture)"

// maxAnnounced is how many keys one commit names.
const maxAnnounced = 100

// noteResultChange is called before a write to the row.
func (r *record) noteResultChange(table *crdt.Table, now int64) {
	r.resultChanged = r.resultChanged || table.Shown != nil && table.Shown.State == crdt.Completed && table.Shown.Expiry > now
}

func (s *step) announce() {
	var names []string
	for _, r := range s.order {
		if r.resultChanged {
			names = append(names, StaleName(r.Key))
		}
	}
	for i, now := range s.at.tables {
		// A scan begins where rows may have changed with no record.
		if was := s.Writer.at.tables[i]; len(names) > maxAnnounced || now.scan == scanWaiting && (was.scan != scanWaiting || now.shape != was.shape) {
			names = []string{""}
		}
	}
	if len(names) > 0 {
		s.batch.Queue("SELECT pg_notify($1, name) FROM unnest($2::text[]) name", StaleChannel, names)
	}
}

package migrations

import (
	"fmt"
	"slices"

	"github.com/idemesh/idemesh/internal/keytable"
)

// changesMapping reports whether rows will mean something else than they did.
func (s *adoptee) changesMapping() bool {
	return s.adopted && s.identity.Mapping.Change(s.table.Mapping) != ""
}

// remap records a change of the mapping, and deals with what was decided under the earlier one.
func (s *adoptee) remap(sql *script) {
	history := &s.identity.History
	history.Earlier, history.Changed = append(history.Earlier, s.identity.Mapping), s.now

	// Merges after this one's commit read the new mapping.
	sql.addf("SELECT pg_advisory_xact_lock(%s)", keytable.VerdictLockSQL)
	sql.addf("SELECT idemesh.hold_for_new_mapping(%s)", keytable.Literal(s.table.Label()))
}

// checkSameKey refuses a change that would orphan what the idemesh schema holds. A column that is gone has been renamed.
func (s *adoptee) checkSameKey() error {
	same := func(was, is string) bool {
		_, stays := s.table.Column(was)
		return was == is || !stays
	}
	if s.adopted && !slices.EqualFunc(s.identity.Mapping.Key, s.table.Mapping.Key, same) {
		return fmt.Errorf("table.key was %q when the table was adopted; to change it, run `idemesh uninstall` in every region first", s.identity.Mapping.Key)
	}
	return nil
}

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

type rename struct{ from, to string }

// renames returns the mapped columns that are gone, where their setting now names another.
func (s *adoptee) renames() (found []rename) {
	columns := func(m keytable.Mapping) []string {
		return append([]string{m.State.Column, m.State.CompletedIfSet, m.State.FailedIfSet, m.RequestHash, m.StatusCode, m.Created, m.Expires, m.Effect}, m.Key...)
	}
	was, is := columns(s.identity.Mapping), columns(s.table.Mapping)
	for i := range min(len(was), len(is)) {
		_, stays := s.table.Column(was[i])
		if _, exists := s.table.Column(is[i]); was[i] != "" && !stays && exists {
			found = append(found, rename{was[i], is[i]})
		}
	}
	return found
}

// checkSameKey refuses a change that would orphan what the idemesh schema holds.
func (s *adoptee) checkSameKey() error {
	was := slices.Clone(s.identity.Mapping.Key)
	for _, r := range s.renames() {
		if at := slices.Index(was, r.from); at >= 0 {
			was[at] = r.to
		}
	}
	if s.adopted && !slices.Equal(was, s.table.Mapping.Key) {
		return fmt.Errorf("table.key was %q when the table was adopted; to change it, run `idemesh uninstall` in every region first", s.identity.Mapping.Key)
	}
	return nil
}

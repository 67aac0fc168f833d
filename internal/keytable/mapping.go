// Package keytable describes the application's idempotency table: how the
// configuration maps it, what the catalog says of it, and how its keys and
// rows are written down outside it.
package keytable

import (
	"cmp"
	"fmt"
	"slices"
	"time"
)

// DefaultLabel is the label of the table in the section `table`.
const DefaultLabel = "default"

// Mapping is the `table` section of the configuration, or an entry of `tables`.
// A column left empty takes its default name if the table has such a column; a
// column that is named must exist.
type Mapping struct {
	// As is the table's label. Empty stands for DefaultLabel.
	As string `yaml:"-" json:"-"`

	Name        string        `yaml:"name" json:"name"`
	Key         []string      `yaml:"key" json:"key"`
	State       States        `yaml:"state" json:"state"`
	RequestHash string        `yaml:"request_hash" json:"request_hash"`
	StatusCode  string        `yaml:"status_code" json:"status_code"`
	Created     string        `yaml:"created" json:"created"`
	Expires     string        `yaml:"expires" json:"expires"`
	TTL         time.Duration `yaml:"ttl" json:"ttl"`
	// TimeZone is the zone of time columns that have none.
	TimeZone string   `yaml:"time_zone" json:"time_zone"`
	Effect   string   `yaml:"effect" json:"effect"`
	Local    []string `yaml:"local" json:"local"`
	// Redact lists the columns, and paths into JSON columns, that conflicts and compensations leave out.
	Redact []string `yaml:"redact" json:"redact,omitempty"`
}

// Label names the table in the configuration, in keys and in items. It is the same in every region, and never changes.
func (m Mapping) Label() string { return cmp.Or(m.As, DefaultLabel) }

// Blame says which table an error is about, unless that is the default one.
func (m Mapping) Blame(err error) error {
	if err == nil || m.Label() == DefaultLabel {
		return err
	}
	return fmt.Errorf("tables.%s: %w", m.As, err)
}

// In a table whose rows idemesh keeps, DoubtColumn says why a run's outcome is
// unknown, and IfLostColumn what to do if its handler never reports.
const (
	DoubtColumn  = "doubt"
	IfLostColumn = "if_lost"
)

// Forever is the TTL of keys that live until the application deletes them. It
// is short enough to add to any time, and an earlier release reads it as it stands.
const Forever = 200 * 365 * 24 * time.Hour

// States says how far a row's run has come: by the value of a column, where
// one in no list counts as pending, or by which columns are set. With neither,
// every row is completed.
type States struct {
	Column    string   `yaml:"column" json:"column"`
	Pending   []string `yaml:"pending" json:"pending"`
	Completed []string `yaml:"completed" json:"completed"`
	Failed    []string `yaml:"failed" json:"failed"`
	// A column is set if it is not NULL, or for a boolean if it is true. A row with both is completed.
	CompletedIfSet string `yaml:"completed_if_set" json:"completed_if_set,omitempty"`
	FailedIfSet    string `yaml:"failed_if_set" json:"failed_if_set,omitempty"`
}

// Mapped reports whether a row can be anything but completed.
func (s States) Mapped() bool { return s.Column != "" || s.CompletedIfSet != "" }

// Disagreement names the first setting on which two resolved mappings would
// merge differently, or is empty. Regions may name the table and their local
// columns as they like.
func (m Mapping) Disagreement(other Mapping) string {
	sorted := func(values []string) []string { return slices.Sorted(slices.Values(values)) }
	for _, setting := range []struct {
		name         string
		ours, theirs []string
	}{
		{"key", m.Key, other.Key},
		{"state.column", []string{m.State.Column}, []string{other.State.Column}},
		{"state.completed_if_set", []string{m.State.CompletedIfSet}, []string{other.State.CompletedIfSet}},
		{"state.failed_if_set", []string{m.State.FailedIfSet}, []string{other.State.FailedIfSet}},
		{"state.completed", sorted(m.State.Completed), sorted(other.State.Completed)},
		{"state.failed", sorted(m.State.Failed), sorted(other.State.Failed)},
		{"request_hash", []string{m.RequestHash}, []string{other.RequestHash}},
		{"status_code", []string{m.StatusCode}, []string{other.StatusCode}},
		{"expires", []string{m.Expires}, []string{other.Expires}},
		{"effect", []string{m.Effect}, []string{other.Effect}},
	} {
		if !slices.Equal(setting.ours, setting.theirs) {
			return fmt.Sprintf("table.%s is %q against %q", setting.name, setting.ours, setting.theirs)
		}
	}
	return ""
}

// Change names the first setting by which a row would mean something else under the other mapping, or is empty.
func (m Mapping) Change(other Mapping) string {
	switch {
	case m.Created != other.Created:
		return "table.created"
	case m.TTL != other.TTL:
		return "table.ttl"
	case m.TimeZone != other.TimeZone:
		return "table.time_zone"
	}
	return m.Disagreement(other)
}

// Difference names the first setting on which two mappings of one database differ, or is empty.
func (t *Table) Difference(other *Table) string {
	switch {
	case t.OID != other.OID:
		return "table.name"
	case !slices.Equal(t.Mapping.Local, other.Mapping.Local):
		return "table.local"
	case !slices.Equal(t.Mapping.Redact, other.Mapping.Redact):
		return "table.redact"
	}
	return t.Mapping.Change(other.Mapping)
}

// SharedColumns returns the columns that give a row its key, state, lifetime and outcome.
// Their values must be the same in every region.
func (t *Table) SharedColumns() []string {
	m := t.Mapping
	columns := slices.Concat(m.Key, []string{m.State.Column, m.State.CompletedIfSet, m.State.FailedIfSet, m.RequestHash, m.StatusCode, m.Expires, t.effectColumn})
	return slices.DeleteFunc(columns, func(name string) bool { return name == "" })
}

// CheckColumns refuses rows that lack one of SharedColumns. Stored here, such a row would get the column's default.
func (t *Table) CheckColumns(names []string) error {
	for _, name := range t.SharedColumns() {
		if !slices.Contains(names, name) {
			return fmt.Errorf("the mapped column %q is missing; add or rename it in every region, and run `idemesh migrate` in each", name)
		}
	}
	return nil
}

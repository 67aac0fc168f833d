// Package keytable describes the application's idempotency table: how the
// configuration maps it, what the catalog says of it, and how its keys and
// rows are written down outside it.
package keytable

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
)

// Mapping is the `table` section of the configuration. A column left empty
// takes its default name if the table has such a column; a column that is
// named must exist.
type Mapping struct {
	Name        string        `yaml:"name" json:"name"`
	Key         []string      `yaml:"key" json:"key"`
	State       States        `yaml:"state" json:"state"`
	RequestHash string        `yaml:"request_hash" json:"request_hash"`
	StatusCode  string        `yaml:"status_code" json:"status_code"`
	Created     string        `yaml:"created" json:"created"`
	Expires     string        `yaml:"expires" json:"expires"`
	TTL         time.Duration `yaml:"ttl" json:"ttl"`
	// TimeZone is the zone of time columns that have none. Empty means the
	// zone of the session that writes the row.
	TimeZone string   `yaml:"time_zone" json:"time_zone"`
	Effect   string   `yaml:"effect" json:"effect"`
	Local    []string `yaml:"local" json:"local"`
	// Redact lists the columns, and paths into JSON columns, that conflicts and compensations leave out.
	Redact []string `yaml:"redact" json:"redact,omitempty"`
}

// States sorts the values of the state column. A value in no list counts as
// pending. Without a column every row is completed.
type States struct {
	Column    string   `yaml:"column" json:"column"`
	Pending   []string `yaml:"pending" json:"pending"`
	Completed []string `yaml:"completed" json:"completed"`
	Failed    []string `yaml:"failed" json:"failed"`
}

// SQLName returns the table's name, quoted. A dot separates schema from table.
func (m Mapping) SQLName() string {
	return pgx.Identifier(strings.SplitN(cmp.Or(m.Name, defaultName), ".", 2)).Sanitize()
}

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

// Difference names the first setting on which two mappings of one database differ, or is empty.
func (t *Table) Difference(other *Table) string {
	a, b := t.Mapping, other.Mapping
	switch {
	case t.OID != other.OID:
		return "table.name"
	case a.Created != b.Created:
		return "table.created"
	case a.TTL != b.TTL:
		return "table.ttl"
	case a.TimeZone != b.TimeZone:
		return "table.time_zone"
	case !slices.Equal(a.Local, b.Local):
		return "table.local"
	case !slices.Equal(a.Redact, b.Redact):
		return "table.redact"
	}
	return a.Disagreement(b)
}

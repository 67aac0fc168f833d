package keytable

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	_ "time/tzdata" // The image has no zones of its own.

	"github.com/idemesh/idemesh/crdt"
)

// latestZone is the one in which a clock shows any time last. Read there, no key ends early, and no row's creation comes before its commit.
const latestZone = "Etc/GMT+12"

// zoneName is that of times which have none. Only a table that was adopted without table.time_zone, or retyped since, needs the fallback.
func (m Mapping) zoneName() string { return cmp.Or(m.TimeZone, latestZone) }

// ZonelessColumn returns a mapped time column that has no zone, or "".
func (t *Table) ZonelessColumn() string {
	for _, name := range []string{t.Mapping.Expires, t.Mapping.Created} {
		if column, _ := t.Column(name); column.Zoneless() {
			return name
		}
	}
	return ""
}

// CheckZone refuses a mapping that does not say what its times mean. The WAL does not say in which zone a session wrote.
func (t *Table) CheckZone() error {
	if name := t.ZonelessColumn(); name != "" && t.Mapping.TimeZone == "" {
		return fmt.Errorf("%q has no time zone; set table.time_zone to the one in which the application writes it, such as UTC or Europe/Paris", name)
	}
	_, err := t.Zone()
	return err
}

// Zone loads the zone of times that have none. A column may lose its own at any moment.
func (t *Table) Zone() (*time.Location, error) {
	zone, err := time.LoadLocation(t.Mapping.zoneName())
	if err != nil && t.ZonelessColumn() == "" {
		return time.LoadLocation(latestZone)
	}
	if err != nil {
		return nil, fmt.Errorf("%w; set table.time_zone to a name such as UTC or Europe/Paris, and run `idemesh migrate`", err)
	}
	return zone, nil
}

// Facts reads a row's state and times. zone is that of times which have none.
func (t *Table) Facts(row crdt.Row, zone *time.Location) crdt.Facts {
	created, _ := row.Get(t.Mapping.Created)
	expires, _ := row.Get(t.Mapping.Expires)
	facts := crdt.Facts{Created: instant(string(created), zone), Expires: instant(string(expires), zone)}
	facts.State, facts.Step = t.state(row)
	return facts
}

// state is StateSQL in Go. step also changes between two values of one state.
func (t *Table) state(row crdt.Row) (state crdt.State, step string) {
	switch states := t.Mapping.State; {
	case states.Column != "":
		step, set := t.text(row, states.Column)
		if set && slices.Contains(states.Completed, step) {
			state = crdt.Completed
		} else if set && slices.Contains(states.Failed, step) {
			state = crdt.Failed
		}
		return state, step
	case !states.Mapped() || t.isSet(row, states.CompletedIfSet):
		state = crdt.Completed
	case t.isSet(row, states.FailedIfSet):
		state = crdt.Failed
	}
	return state, strconv.Itoa(int(state))
}

// text returns a value as a cast to text gives it, and whether it is not NULL.
func (t *Table) text(row crdt.Row, name string) (string, bool) {
	value, _ := row.Get(name)
	switch column, _ := t.Column(name); {
	case value == nil:
		return "", false
	case column.Base == "bool":
		return strconv.FormatBool(string(value) == "t"), true
	case column.Base == "bpchar":
		return strings.TrimRight(string(value), " "), true
	}
	return string(value), true
}

func (t *Table) isSet(row crdt.Row, name string) bool {
	column, _ := t.Column(name)
	text, set := t.text(row, name)
	return set && (column.Base != "bool" || text == "true")
}

// The forms in which the agent's sessions print times.
var timeLayouts = []string{"2006-01-02 15:04:05Z07", time.DateTime, time.DateOnly}

// instant is a time column's value in microseconds, from 1 to crdt.Never, or 0 for NULL.
// It goes by the text, since the WAL may hold rows from before the column changed its type.
func instant(text string, zone *time.Location) int64 {
	if text == "" {
		return 0
	}
	for _, layout := range timeLayouts {
		if parsed, err := time.ParseInLocation(layout, text, zone); err == nil {
			return max(parsed.UnixMicro(), 1)
		}
	}
	// That reads infinity too. What is left is a year before 1 or after 9999.
	number, err := strconv.ParseFloat(text, 64)
	switch {
	case strings.HasSuffix(text, " BC"):
		return 1
	case err != nil || math.IsNaN(number):
		return crdt.Never
	case number < 1e11: // Epoch seconds, milliseconds and microseconds are centuries apart in size.
		number *= 1e6
	case number < 1e14:
		number *= 1e3
	}
	return int64(math.Round(min(max(number, 1), float64(crdt.Never))))
}

package keytable

import (
	"fmt"
	"slices"
	"time"

	"github.com/idemesh/idemesh/crdt"
)

// StampColumn is a column that adoption adds to the application's table.
type StampColumn struct{ Name, Type string }

// StampColumns are all nullable and without a default, so adding them rewrites nothing.
var StampColumns = []StampColumn{
	{"idemesh_origin", "text"}, {"idemesh_born", "bigint"}, {"idemesh_stamp", "bigint"},
	{"idemesh_edit", "bigint"}, {"idemesh_editor", "text"}, {"idemesh_expiry", "bigint"},
	{"idemesh_floor", "bigint"}, {"idemesh_flags", "smallint"}, {ExtraColumn, "jsonb"},
}

// ExtraColumn keeps, as {name: text}, the values of columns that another
// region has and this one does not have yet.
const ExtraColumn = "idemesh_extra"

// In a table whose rows idemesh keeps, DoubtColumn says why a run's outcome is
// unknown, and IfLostColumn what to do if its handler never reports.
const (
	DoubtColumn  = "doubt"
	IfLostColumn = "if_lost"
)

// RelockAfter is how long after its start a run may still be setting up its pending row.
// A change after that may be a retry taking the row's lock: see crdt.Version.Relocked.
const RelockAfter = time.Duration(crdt.RelockAfter) * time.Microsecond

// Positions in StampColumns. Those before StampCount describe a version.
const (
	OriginAt = iota
	BornAt
	StampAt
	EditAt
	EditorAt
	ExpiryAt
	FloorAt
	FlagsAt
	StampCount
)

// The bits of idemesh_flags.
const (
	FlagState             = 3
	FlagDeleted           = 4
	FlagTakenOver         = 8
	FlagAdopted           = 16
	FlagFinishedElsewhere = 32
	FlagFormat2           = 64
	FlagRelocked          = 128
	FlagReplay            = 256
)

// IsStampColumn reports whether adoption added the column.
func IsStampColumn(name string) bool {
	return slices.ContainsFunc(StampColumns, func(c StampColumn) bool { return c.Name == name })
}

// Flags packs a version's state and marks.
func Flags(v *crdt.Version) int64 {
	bit := func(set bool, flag int64) int64 {
		if set {
			return flag
		}
		return 0
	}
	return int64(v.State) | bit(v.Deleted, FlagDeleted) | bit(v.TakenOver, FlagTakenOver) |
		bit(v.Adopted, FlagAdopted) | bit(v.FinishedElsewhere, FlagFinishedElsewhere) | bit(v.Format2, FlagFormat2) |
		bit(v.Relocked, FlagRelocked) | bit(v.Replay, FlagReplay)
}

func setFlags(v *crdt.Version, flags int64) {
	v.State = crdt.State(flags & FlagState)
	v.Deleted = flags&FlagDeleted != 0
	v.TakenOver = flags&FlagTakenOver != 0
	v.Adopted = flags&FlagAdopted != 0
	v.FinishedElsewhere = flags&FlagFinishedElsewhere != 0
	v.Format2 = flags&FlagFormat2 != 0
	v.Relocked = flags&FlagRelocked != 0
	v.Replay = flags&FlagReplay != 0
}

// StampsSQL gives a row's stamps in the order of StampColumns. Rows from
// before adoption have none stored, so theirs are derived as they are read.
func (t *Table) StampsSQL(alias string, a Identity) []string {
	derived := [StampCount]string{
		OriginAt: Literal(a.Region),
		BornAt:   fmt.Sprintf("least(greatest(%s, 0), %d)::bigint", t.InstantSQL(alias, t.Mapping.Created, a.TimeZone), a.Adopted),
		StampAt:  "1",
		EditAt:   "1",
		EditorAt: "''",
		ExpiryAt: t.ExpirySQL(alias, fmt.Sprint(a.Adopted), a.TimeZone),
		FloorAt:  "0",
		FlagsAt:  fmt.Sprintf("(%d + %s)::smallint", FlagAdopted, t.StateSQL(alias)),
	}
	stamps := make([]string, StampCount)
	for i := range stamps {
		stamps[i] = fmt.Sprintf("coalesce(%s.%s, %s)", alias, StampColumns[i].Name, derived[i])
	}
	return stamps
}

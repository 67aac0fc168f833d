package keytable

import "slices"

// StampColumns are those that formats 1 and 2 added to the table. They are never replicated.
var StampColumns = []string{
	"idemesh_origin", "idemesh_born", "idemesh_stamp", "idemesh_edit", "idemesh_editor", "idemesh_expiry", "idemesh_floor", "idemesh_flags", "idemesh_extra",
}

// IsStampColumn reports whether a column is one of those.
func IsStampColumn(name string) bool { return slices.Contains(StampColumns, name) }

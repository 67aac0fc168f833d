package keytable

import (
	"cmp"
	"regexp"
	"strings"

	"github.com/jackc/pgx/v5"
)

// defaultName is the table's name when the mapping gives none.
const defaultName = "idempotency_keys"

const quotedPattern = `"(?:[^"]|"")+"`

var (
	quotedName = regexp.MustCompile(`^` + quotedPattern)
	sqlName    = regexp.MustCompile(`^(?:(` + quotedPattern + `|[\pL_][\pL\d_$]*)\.)?(` + quotedPattern + `|[\pL_][\pL\d_$]*)$`)
)

func unquote(quoted string) string { return strings.ReplaceAll(quoted[1:len(quoted)-1], `""`, `"`) }

// asInCatalog reads the table's name letter for letter. The first dot ends the schema.
func (m Mapping) asInCatalog() pgx.Identifier {
	return strings.SplitN(cmp.Or(m.Name, defaultName), ".", 2)
}

// Identifier returns the table's name, behind its schema if one is given. A name
// with SQL quotes is read as SQL reads it, and any other as the catalog spells it.
func (m Mapping) Identifier() (parts pgx.Identifier) {
	match := sqlName.FindStringSubmatch(m.Name)
	if match == nil || !strings.Contains(m.Name, `"`) {
		return m.asInCatalog()
	}
	for _, part := range match[1:] {
		if strings.HasPrefix(part, `"`) {
			parts = append(parts, unquote(part))
		} else if part != "" {
			parts = append(parts, strings.ToLower(part))
		}
	}
	return parts
}

// SQLName returns the table's name, quoted.
func (m Mapping) SQLName() string { return m.Identifier().Sanitize() }

// FullName is a value for table.name that needs no search_path.
func (t *Table) FullName() string {
	if strings.Contains(t.Schema, ".") {
		return t.SQLName
	}
	return t.Schema + "." + t.Name
}

// spelled returns the catalog's spelling of a column's name, which may be in SQL quotes.
func (t *Table) spelled(name string) string {
	if _, found := t.Column(name); !found && name != "" && quotedName.FindString(name) == name {
		return unquote(name)
	}
	return name
}

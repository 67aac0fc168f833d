package keytable

import (
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
)

// NowSQL is the database's clock in microseconds.
const NowSQL = `(date_part('epoch', clock_timestamp()) * 1000000)::bigint`

// VerdictLockSQL is "idemesh" and 1, as an advisory lock. Only its holder stores verdicts.
const VerdictLockSQL = "x'6964656d65736801'::bigint"

// Quote returns a column's name for SQL, behind alias if that is not empty.
func Quote(alias, column string) string {
	quoted := pgx.Identifier{column}.Sanitize()
	if alias == "" {
		return quoted
	}
	return alias + "." + quoted
}

// QuoteAll returns a comma-separated list of columns.
func QuoteAll(alias string, columns []string) string {
	quoted := make([]string, len(columns))
	for i, column := range columns {
		quoted[i] = Quote(alias, column)
	}
	return strings.Join(quoted, ", ")
}

// Literal returns text as a SQL string, whatever standard_conforming_strings says.
func Literal(text string) string {
	quoted := "'" + strings.ReplaceAll(text, "'", "''") + "'"
	if strings.Contains(text, `\`) {
		return "E" + strings.ReplaceAll(quoted, `\`, `\\`)
	}
	return quoted
}

// KeyMatch is true for the row whose key is the text[] that parts evaluates to.
func (t *Table) KeyMatch(alias, parts string) string {
	return t.KeyEquals(alias, func(i int) string { return fmt.Sprintf("(%s)[%d]", parts, i+1) })
}

// KeyEquals is true for the row whose i-th key column, from 0, equals part(i).
func (t *Table) KeyEquals(alias string, part func(i int) string) string {
	terms := make([]string, len(t.Mapping.Key))
	for i, name := range t.Mapping.Key {
		column, _ := t.Column(name)
		terms[i] = fmt.Sprintf("%s = %s::%s", Quote(alias, name), part(i), column.Type)
	}
	return strings.Join(terms, " AND ")
}

// KeyParts is a row's key as a text[], the same under any session's settings.
func (t *Table) KeyParts(alias string) string {
	parts := make([]string, len(t.Mapping.Key))
	for i, name := range t.Mapping.Key {
		column, _ := t.Column(name)
		parts[i] = printKeyPart(column, Quote(alias, name))
	}
	return "ARRAY[" + strings.Join(parts, ", ") + "]"
}

// StoredKeySQL is a row's [Key.Stored].
func (t *Table) StoredKeySQL(alias string) string {
	if t.Label() == DefaultLabel {
		return t.KeyParts(alias)
	}
	return fmt.Sprintf("array_append(%s, %s)", t.KeyParts(alias), Literal(LabelMark+t.Label()))
}

func printKeyPart(column Column, value string) string {
	switch column.Base {
	case "bytea":
		return `(E'\\x' || encode(` + value + ", 'hex'))"
	case "date":
		return "(to_json(" + value + ") #>> '{}')" // ISO under any DateStyle; to_char would lose BC and infinity.
	case "bpchar":
		return "concat(" + value + ")" // A cast would drop the padding.
	}
	return value + "::text"
}

// ExpirySQL is a row's expiry in microseconds, from the application's own
// columns. start is when its ttl begins if the row does not say.
func (t *Table) ExpirySQL(alias, start string) string {
	m := t.Mapping
	expiry := t.InstantSQL(alias, m.Expires)
	if m.TTL > 0 && m.TTL != Forever {
		expiry = fmt.Sprintf("coalesce(%s, coalesce(%s, %s) + %d)", expiry, t.InstantSQL(alias, m.Created), start, m.TTL.Microseconds())
	}
	// least ignores NULL, so a row without an expiry never expires.
	return fmt.Sprintf("greatest(least(%s, %d), 1)::bigint", expiry, crdt.Never)
}

// InstantSQL is a time column in microseconds, as a float that may be NULL or infinite.
func (t *Table) InstantSQL(alias, name string) string {
	column, found := t.Column(name)
	value := Quote(alias, name)
	switch {
	case !found:
		return "NULL::float8"
	case column.Zoneless():
		value = fmt.Sprintf("(%s::timestamp AT TIME ZONE %s)", value, Literal(t.Mapping.zoneName()))
	case column.Base != "timestamptz":
		// Epoch seconds, milliseconds and microseconds are centuries apart in size.
		return fmt.Sprintf("(%[1]s::float8 * CASE WHEN %[1]s < 1e11 THEN 1000000 WHEN %[1]s < 1e14 THEN 1000 ELSE 1 END)", value)
	}
	return "(date_part('epoch', " + value + ") * 1000000)"
}

// Zoneless reports whether the column's times depend on who reads them.
func (c Column) Zoneless() bool { return c.Base == "timestamp" || c.Base == "date" }

// IsTime reports whether the column is a date or a timestamp.
func (c Column) IsTime() bool { return c.Zoneless() || c.Base == "timestamptz" }

func (c Column) isJSON() bool { return c.Base == "json" || c.Base == "jsonb" }

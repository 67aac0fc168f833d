package migrations

import (
	"cmp"
	_ "embed"
	"fmt"
	"strings"
	"text/template"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

//go:embed trigger.sql
var triggerSQL string

var triggerTemplate = template.Must(template.New("trigger").Parse(triggerSQL))

// triggerParts supplies trigger.sql with the SQL that depends on the mapping.
type triggerParts struct {
	table    *keytable.Table
	identity keytable.Identity

	Table, Region, Now string
	ByTTL              bool
	TTL                int64

	Pending, Failed, Completed                            crdt.State
	State, Deleted, TakenOver, Adopted, FinishedElsewhere int
}

func triggerFunctions(t *keytable.Table, identity keytable.Identity) (string, error) {
	var sql strings.Builder
	err := triggerTemplate.Execute(&sql, triggerParts{
		table: t, identity: identity,
		Table: t.SQLName, Region: keytable.Literal(identity.Region), Now: keytable.NowSQL,
		ByTTL: t.Mapping.Expires == "", TTL: t.Mapping.TTL.Microseconds(),
		Pending: crdt.Pending, Failed: crdt.Failed, Completed: crdt.Completed,
		State: keytable.FlagState, Deleted: keytable.FlagDeleted, TakenOver: keytable.FlagTakenOver,
		Adopted: keytable.FlagAdopted, FinishedElsewhere: keytable.FlagFinishedElsewhere,
	})
	return sql.String(), err
}

func (p triggerParts) KeyParts(row string) string { return p.table.KeyParts(row) }

// StateOf is in parentheses because PL/pgSQL ends a condition at the first THEN.
func (p triggerParts) StateOf(row string) string { return "(" + p.table.StateSQL(row) + ")" }

func (p triggerParts) Stamps(row string) string {
	return strings.Join(p.table.StampsSQL(row, p.identity), ", ")
}

func (p triggerParts) Expiry(row, start string) string {
	return p.table.ExpirySQL(row, start, p.table.Mapping.TimeZone)
}

func (p triggerParts) SameKey(a, b string) string {
	terms := make([]string, len(p.table.Mapping.Key))
	for i, column := range p.table.Mapping.Key {
		terms[i] = keytable.Quote(a, column) + " = " + keytable.Quote(b, column)
	}
	return strings.Join(terms, " AND ")
}

func (p triggerParts) KeyJSON(row string) string {
	pairs := make([]string, len(p.table.Mapping.Key))
	for i, column := range p.table.Mapping.Key {
		pairs[i] = keytable.Literal(column) + ", " + keytable.Quote(row, column)
	}
	return "jsonb_build_object(" + strings.Join(pairs, ", ") + ")"
}

func (p triggerParts) StateChanged() string { return changed(p.table.Mapping.State.Column, "::text") }

func (p triggerParts) ExpiryChanged() string { return changed(p.expiryColumn(), "") }

func (p triggerParts) OnlyExpiryChanged() string {
	return fmt.Sprintf("idemesh.same_but(OLD, NEW, %s, TG_RELID)", keytable.Literal(p.expiryColumn()))
}

// Expired also believes the application's column where that names an instant:
// the stamp may have been set by a region whose clock is ahead.
func (p triggerParts) Expired() string {
	if column, found := p.table.Column(p.table.Mapping.Expires); found && !column.Zoneless() {
		return "least(OLD.idemesh_expiry, " + p.Expiry("OLD", "clock") + ") <= clock"
	}
	return "OLD.idemesh_expiry <= clock"
}

func (p triggerParts) expiryColumn() string {
	return cmp.Or(p.table.Mapping.Expires, p.table.Mapping.Created)
}

func changed(column, cast string) string {
	if column == "" {
		return "false"
	}
	return fmt.Sprintf("(%s%s IS DISTINCT FROM %s%[2]s)", keytable.Quote("NEW", column), cast, keytable.Quote("OLD", column))
}

package migrations

import (
	"cmp"
	"embed"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"text/template"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

//go:embed trigger*.sql
var triggerFiles embed.FS

var triggerTemplate = template.Must(template.ParseFS(triggerFiles, "trigger.sql", "trigger_*.sql"))

// retakenLifetime is the life of a run that starts on an expired row, in a table without a ttl.
const retakenLifetime = time.Hour

// triggerParts supplies trigger.sql with the SQL that depends on the mapping.
type triggerParts struct {
	table    *keytable.Table
	identity keytable.Identity

	Table, Region, Now           string
	ByTTL                        bool
	Lifetime, RelockAfter, Never int64

	Pending, Failed, Completed                                               crdt.State
	State, Deleted, TakenOver, Adopted, FinishedElsewhere, Format2, Relocked int
}

func triggerFunctions(t *keytable.Table, identity keytable.Identity) (string, error) {
	lifetime := t.Mapping.TTL
	if lifetime == 0 || lifetime == keytable.Forever {
		lifetime = retakenLifetime
	}
	var sql strings.Builder
	err := triggerTemplate.Execute(&sql, triggerParts{
		table: t, identity: identity,
		Table: t.SQLName, Region: keytable.Literal(identity.Region), Now: keytable.NowSQL,
		ByTTL: t.Mapping.Expires == "", Lifetime: lifetime.Microseconds(), Never: crdt.Never,
		Pending: crdt.Pending, Failed: crdt.Failed, Completed: crdt.Completed,
		State: keytable.FlagState, Deleted: keytable.FlagDeleted, TakenOver: keytable.FlagTakenOver,
		Adopted: keytable.FlagAdopted, FinishedElsewhere: keytable.FlagFinishedElsewhere, Format2: keytable.FlagFormat2,
		Relocked: keytable.FlagRelocked, RelockAfter: keytable.RelockAfter.Microseconds(),
	})
	return sql.String(), err
}

// Quoted is the body of a function that selects something, which Postgres stores as text.
func (triggerParts) Quoted(selected string) string {
	return "LANGUAGE sql AS " + keytable.Literal("SELECT "+selected)
}

// readColumn is a setting whose column the triggers read.
type readColumn struct {
	// Name is quoted, or empty if the setting is.
	Name string
	// StandIn is set unless a function of that name would be taken for one of ours.
	StandIn bool
}

var functionOfARow = regexp.MustCompile(`^(app_.*|image|row_json|as_saved|to_jsonb?)$`)

// ReadColumns has the same length under every mapping of a table, so that a new mapping leaves no function behind.
func (p triggerParts) ReadColumns() []readColumn {
	m := p.table.Mapping
	names := append([]string{m.State.Column, m.State.CompletedIfSet, m.State.FailedIfSet, m.Created, m.Expires, p.table.EffectColumn()}, m.Key...)
	columns := make([]readColumn, len(names))
	for i, name := range names {
		if _, found := p.table.Column(name); found {
			columns[i] = readColumn{keytable.Quote("", name), !functionOfARow.MatchString(name)}
		}
	}
	return columns
}

func (p triggerParts) eachKeyColumn(separator string, term func(i int, column string) string) string {
	terms := make([]string, len(p.table.Mapping.Key))
	for i, column := range p.table.Mapping.Key {
		terms[i] = term(i, column)
	}
	return strings.Join(terms, separator)
}

func (p triggerParts) KeyColumns(row string) string {
	return p.eachKeyColumn(", ", func(_ int, column string) string { return keytable.Quote(row, column) })
}

// KeyArguments have names, since pg_dump cannot print a body that refers to one without.
func (p triggerParts) KeyArguments() string {
	return p.eachKeyColumn(", ", func(i int, column string) string {
		return fmt.Sprintf("idemesh_key_%d %s%%TYPE", i+1, keytable.Quote(p.Table, column))
	})
}

func (p triggerParts) KeyIsArguments(row string) string {
	return p.eachKeyColumn(" AND ", func(i int, column string) string { return fmt.Sprintf("%s = $%d", keytable.Quote(row, column), i+1) })
}

func (p triggerParts) KeyParts(row string) string { return p.table.KeyParts(row) }

func (p triggerParts) StateOf(row string) string { return p.table.StateSQL(row) }

func (p triggerParts) Stamps(row string) string {
	return strings.Join(p.table.StampsSQL(row, p.identity), ",\n        ")
}

func (p triggerParts) StampColumns(row string) string {
	names := make([]string, keytable.StampCount)
	for i := range names {
		names[i] = row + "." + keytable.StampColumns[i].Name
	}
	return strings.Join(names, ", ")
}

func (p triggerParts) Expiry(row, start string) string {
	return p.table.ExpirySQL(row, start, p.table.Mapping.TimeZone)
}

func (p triggerParts) SameKey(a, b string) string {
	return p.eachKeyColumn(" AND ", func(_ int, column string) string {
		return keytable.Quote(a, column) + " = " + keytable.Quote(b, column)
	})
}

func (p triggerParts) StateChanged(a, b string) string {
	return p.table.StepSQL(a) + " IS DISTINCT FROM " + p.table.StepSQL(b)
}

func (p triggerParts) ExpiryChanged(a, b string) string {
	if p.expiryColumn() == "" {
		return "false"
	}
	return keytable.Quote(a, p.expiryColumn()) + " IS DISTINCT FROM " + keytable.Quote(b, p.expiryColumn())
}

func (p triggerParts) NothingChanged() string { return p.sameValues("TG_RELID") }

func (p triggerParts) OnlyExpiryChanged() string { return p.sameValues("relation", p.expiryColumn()) }

func (p triggerParts) OnlyDoubtChanged() string {
	return p.sameValues("relation", keytable.DoubtColumn, keytable.IfLostColumn)
}

func (p triggerParts) sameValues(relation string, ignored ...string) string {
	ignored = slices.Concat(ignored, p.table.Mapping.Local)
	for _, column := range keytable.StampColumns {
		ignored = append(ignored, column.Name)
	}
	return fmt.Sprintf("idemesh.same_values(OLD, NEW, %s, %s)", textArray(ignored), relation)
}

// EffectMayDiffer looks only at the effect's column. Finding the effect inside it is left to the merge.
func (p triggerParts) EffectMayDiffer(a, b string) string {
	column := p.table.EffectColumn()
	if column == "" {
		return "false"
	}
	return keytable.Quote(a, column) + "::text <> " + keytable.Quote(b, column) + "::text"
}

// Expired also believes the application's column where that names an instant:
// the stamp may have been set by a region whose clock is ahead.
func (p triggerParts) Expired(row string) string {
	if column, found := p.table.Column(p.table.Mapping.Expires); found && !column.Zoneless() {
		return fmt.Sprintf("least(%s.idemesh_expiry, idemesh.app_expiry(%[1]s, clock)) <= clock", row)
	}
	return row + ".idemesh_expiry <= clock"
}

func (p triggerParts) expiryColumn() string {
	return cmp.Or(p.table.Mapping.Expires, p.table.Mapping.Created)
}

// Local is the local columns as an array, or empty if there are none.
func (p triggerParts) Local() string {
	if len(p.table.Mapping.Local) == 0 {
		return ""
	}
	return textArray(p.table.Mapping.Local)
}

func (p triggerParts) TableLiteral() string { return keytable.Literal(p.Table) }

func textArray(texts []string) string { return keytable.Literal(keytable.NewKey(texts...).Literal()) }

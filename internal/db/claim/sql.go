package claim

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// statements take the key's parts as $1. Those that change a row take its
// execution's origin and birth as $2 and $3.
type statements struct {
	read, readPlainly, lost              string
	claim, renew, save                   string
	release, remove, doubt, markReported string
	// printAnswer takes only an answer, and returns the text of answerColumns.
	printAnswer   string
	answerColumns []string
}

// statementStart is earlier than the statement's snapshot.
const statementStart = `(date_part('epoch', statement_timestamp()) * 1000000)::bigint`

type builder struct {
	*keytable.Table
	stamps []string
}

func newStatements(t *keytable.Table, identity keytable.Identity) statements {
	b := builder{t, t.StampsSQL("t", identity)}
	key := t.KeyMatch("t", "$1::text[]")
	execution := fmt.Sprintf("%s AND %s = $2 AND %s = $3", key, b.stamps[keytable.OriginAt], b.stamps[keytable.BornAt])
	status := keytable.Quote("t", t.Mapping.StatusCode)
	unanswered := fmt.Sprintf("%s <> %d AND %s IS NULL", t.StateSQL("t"), crdt.Completed, status)
	update := func(set, where string) string {
		return fmt.Sprintf("UPDATE %s t SET %s WHERE %s AND %s", t.SQLName, set, execution, where)
	}
	remove := "DELETE FROM " + t.SQLName + " t WHERE " + execution
	heard := "coalesce((SELECT heard FROM idemesh.peers WHERE region = t.idemesh_origin), " + statementStart + ")"
	answerColumns, saved := b.answer(4)
	_, printed := b.answer(1)
	setAnswer := "(" + keytable.QuoteAll("", answerColumns) + ") = (" + strings.Join(saved, ", ") + ")"
	return statements{
		read:        b.selection(heard) + " WHERE " + key,
		readPlainly: b.selection(statementStart) + " WHERE " + key,
		lost: b.selection(statementStart) + fmt.Sprintf(` WHERE t.if_lost = '%s' AND t.idemesh_origin = %s AND %s
			AND (t.doubt IS NOT NULL OR t.idemesh_edit + $1 <= %s) LIMIT 1000`, Hold, keytable.Literal(identity.Region), unanswered, statementStart),
		claim: b.claim(),
		renew: update("if_lost = t.if_lost", unanswered),
		// A save whose acknowledgement was lost may be repeated.
		save:          update(setAnswer+", "+b.finalState(), "("+unanswered+" OR "+status+" = $4::int)") + " RETURNING t.doubt IS NOT NULL",
		answerColumns: answerColumns,
		printAnswer:   "SELECT ARRAY[" + strings.Join(printed, "::text, ") + "::text]",
		release:       remove + " AND " + unanswered + " RETURNING t.doubt IS NOT NULL",
		remove:        remove + " AND " + b.stamps[keytable.EditAt] + " = $4",
		doubt:         update("doubt = coalesce(t.doubt, $4)", unanswered+" AND ($5::bigint = 0 OR t.doubt IS NOT NULL OR t.idemesh_edit = $5)") + " RETURNING t.doubt, coalesce(t.if_lost, '')",
		markReported:  update("if_lost = NULL", "t.doubt IS NOT NULL"),
	}
}

// selection lists what scanRow reads.
func (b builder) selection(heard string) string {
	hash := keytable.Quote("t", b.Mapping.RequestHash)
	if column, _ := b.Column(b.Mapping.RequestHash); column.Base == "bytea" {
		hash = "encode(" + hash + ", 'escape')"
	}
	return "SELECT " + strings.Join([]string{
		b.KeyParts("t"), b.stamps[keytable.OriginAt], b.stamps[keytable.BornAt], b.StateSQL("t"), b.stamps[keytable.EditAt], b.stamps[keytable.ExpiryAt],
		"coalesce(" + hash + "::text, '')", "coalesce(" + keytable.Quote("t", b.Mapping.StatusCode) + "::int, 0)",
		"t.response_headers::text", "t.response_body", "coalesce(t.if_lost, '')", "coalesce(t.doubt, '')", statementStart, heard,
	}, ", ") + " FROM " + b.SQLName + " t"
}

// claim takes the fingerprint, the time to live in microseconds and if_lost as $2 to $4.
func (b builder) claim() string {
	m := b.Mapping
	var columns, values []string
	set := func(column, value string) { columns, values = append(columns, column), append(values, value) }
	for i, name := range m.Key {
		set(name, b.cast(fmt.Sprintf("($1::text[])[%d]", i+1), name))
	}
	set(m.RequestHash, b.cast("$2::text", m.RequestHash))
	set(m.State.Column, keytable.Literal(m.State.Pending[0]))
	set(m.StatusCode, "NULL")
	set(ifLostColumn, "nullif($4::text, '')")
	if m.Expires != "" {
		set(m.Expires, b.instant("given.expiry", m.Expires))
	}
	if isTimestamp(b.Table, m.Created) {
		set(m.Created, b.instant("clock_timestamp()", m.Created))
	}
	return fmt.Sprintf(`INSERT INTO %s (%s) SELECT %s FROM (SELECT clock_timestamp() + $3::bigint * interval '1 microsecond') given (expiry)
		ON CONFLICT (%s) DO NOTHING RETURNING idemesh_origin, idemesh_born`,
		b.SQLName, keytable.QuoteAll("", columns), strings.Join(values, ", "), keytable.QuoteAll("", m.Key))
}

// answer gives the columns of an answer, sorted, and their values. It takes the
// status, the headers, the body and the body as JSON as $first and the next three.
func (b builder) answer(first int) (columns, values []string) {
	set := map[string]string{
		b.Mapping.StatusCode: fmt.Sprintf("$%d::int", first),
		headersColumn:        b.cast(fmt.Sprintf("$%d::text", first+1), headersColumn),
		bodyColumn:           fmt.Sprintf("$%d::bytea", first+2),
	}
	if b.keepsDocument() {
		set[documentColumn] = b.cast(fmt.Sprintf("$%d::text", first+3), documentColumn)
	}
	if column, _ := b.Column(completedColumn); isTimestamp(b.Table, completedColumn) {
		set[completedColumn] = b.instant("clock_timestamp()", completedColumn) + "::" + column.FullType
	}
	columns = slices.Sorted(maps.Keys(set))
	for _, column := range columns {
		values = append(values, set[column])
	}
	return columns, values
}

func (b builder) keepsDocument() bool {
	column, _ := b.Column(documentColumn)
	return (column.Base == "jsonb" || column.Base == "json") && !column.NotNull && !column.Generated
}

func (b builder) finalState() string {
	states := b.Mapping.State
	state := fmt.Sprintf("(CASE WHEN $4::int < 400 THEN %s ELSE %s END)", keytable.Literal(states.Completed[0]), keytable.Literal(states.Failed[0]))
	return keytable.Quote("", states.Column) + " = " + b.cast(state, states.Column) + ", if_lost = NULL"
}

func (b builder) cast(value, name string) string {
	column, _ := b.Column(name)
	return value + "::" + column.Type
}

func (b builder) instant(value, name string) string {
	if column, _ := b.Column(name); column.Zoneless() && b.Mapping.TimeZone != "" {
		return "(" + value + " AT TIME ZONE " + keytable.Literal(b.Mapping.TimeZone) + ")"
	}
	return value
}

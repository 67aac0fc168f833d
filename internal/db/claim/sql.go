package claim

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db/verdicts"
	"github.com/idemesh/idemesh/internal/keytable"
)

// statements take the key as $1. Those that write for a claim take its token as $2.
type statements struct {
	read, readPlainly, lost              string
	claim, renew, save                   string
	release, remove, doubt, markReported string
	// prolong takes nothing, and is empty for a table without an expiry column.
	prolong string
	// printAnswer takes only an answer, and returns the text of answerColumns.
	printAnswer   string
	answerColumns []string
}

// statementStart is earlier than the statement's snapshot.
const statementStart = `(date_part('epoch', statement_timestamp()) * 1000000)::bigint`

const xmin = "t.xmin::text"

type builder struct {
	*keytable.Table
	identity keytable.Identity
}

func newStatements(t *keytable.Table, identity keytable.Identity) statements {
	b := builder{t, identity}
	key := t.KeyMatch("t", "$1::text[]")
	unanswered := fmt.Sprintf("%s <> %d AND %s IS NULL", t.StateSQL("t"), crdt.Completed, keytable.Quote("t", t.Mapping.StatusCode))
	claimed := fmt.Sprintf(" WHERE %s AND %s = $2 AND %s", key, tokenSQL, unanswered)
	update := func(set string) string { return "UPDATE " + t.SQLName + " t SET " + set + claimed }
	remove := "DELETE FROM " + t.SQLName + " t"
	heard := "coalesce((SELECT heard FROM idemesh.peers WHERE region = " + regionSQL + "), " + statementStart + ")"
	answerColumns, saved := b.answer(3)
	_, printed := b.answer(1)
	setAnswer := "(" + keytable.QuoteAll("", answerColumns) + ") = (" + strings.Join(saved, ", ") + ")"
	return statements{
		read:        b.selection(heard) + " WHERE " + key,
		readPlainly: b.selection(statementStart) + " WHERE " + key,
		lost: b.selection(statementStart) + fmt.Sprintf(` WHERE t.if_lost IS NOT NULL AND %s = '%s' AND %s = %s AND %s
			AND (t.doubt IS NOT NULL OR %s + $1 <= %s) LIMIT 1000`, ifLostSQL, Hold, regionSQL, keytable.Literal(identity.Region), unanswered, renewedSQL, statementStart),
		claim:         b.claim(),
		renew:         update("if_lost = "+markSQL(ifLostSQL, tokenSQL, regionSQL, keytable.NowSQL)) + " RETURNING true",
		save:          update(setAnswer+", "+b.finalState()) + " RETURNING t.doubt IS NOT NULL",
		answerColumns: answerColumns,
		printAnswer:   "SELECT ARRAY[" + strings.Join(printed, "::text, ") + "::text]",
		release:       remove + claimed + " RETURNING t.doubt IS NOT NULL",
		remove:        remove + " WHERE " + key + " AND " + xmin + " = $2",
		doubt:         update("doubt = coalesce(t.doubt, $3)") + " AND (t.doubt IS NOT NULL OR $4 IN ('', " + xmin + ")) RETURNING t.doubt, " + ifLostSQL,
		prolong:       b.prolong(unanswered),
		markReported: update("if_lost = "+markSQL(keytable.Literal(string(Reported)), tokenSQL, regionSQL, renewedSQL)) +
			" AND t.doubt IS NOT NULL AND EXISTS (SELECT FROM idemesh.compensations c WHERE " + verdicts.OfClaimSQL + ")",
	}
}

// expiry is a row's, by its own columns.
func (b builder) expiry() string { return b.ExpirySQL("t", statementStart) }

// prolong gives two more hours to the rows in doubt that have less than one left, and an open item.
func (b builder) prolong(unanswered string) string {
	expires := b.Mapping.Expires
	if expires == "" {
		return ""
	}
	// OFFSET keeps another table's keys from being cast to this one's types.
	return fmt.Sprintf(`UPDATE %s t SET %s = %s FROM (SELECT key_parts FROM idemesh.compensations
			WHERE kind = 'in_doubt' AND state IN ('queued', 'held', 'dead') AND idemesh.label_of(key_parts) = %s OFFSET 0) c
		WHERE %s AND %s = %s AND t.doubt IS NOT NULL AND %s AND %s - %s BETWEEN 1 AND %d`,
		b.SQLName, keytable.Quote("", expires), b.instant("(clock_timestamp() + interval '2 hours')", expires), keytable.Literal(b.Label()),
		b.KeyMatch("t", "c.key_parts"), regionSQL, keytable.Literal(b.identity.Region), unanswered, b.expiry(), keytable.NowSQL, time.Hour.Microseconds())
}

// selection lists what scanRow reads.
func (b builder) selection(heard string) string {
	hash := keytable.Quote("t", b.Mapping.RequestHash)
	if column, _ := b.Column(b.Mapping.RequestHash); column.Base == "bytea" {
		hash = "encode(" + hash + ", 'escape')"
	}
	return "SELECT " + strings.Join([]string{
		b.KeyParts("t"), "coalesce(t.if_lost, '')", b.StateSQL("t"), b.expiry(),
		"coalesce(" + hash + "::text, '')", "coalesce(" + keytable.Quote("t", b.Mapping.StatusCode) + "::int, 0)",
		"t.response_headers::text", "t.response_body", "coalesce(t.doubt, '')", statementStart, heard, xmin,
	}, ", ") + " FROM " + b.SQLName + " t"
}

// claim takes the fingerprint, the time to live in microseconds and an IfLost as $3 to $5.
func (b builder) claim() string {
	m := b.Mapping
	var columns, values []string
	set := func(column, value string) { columns, values = append(columns, column), append(values, value) }
	for i, name := range m.Key {
		set(name, b.cast(fmt.Sprintf("($1::text[])[%d]", i+1), name))
	}
	set(m.RequestHash, b.cast("$3::text", m.RequestHash))
	set(m.State.Column, keytable.Literal(m.State.Pending[0]))
	set(m.StatusCode, "NULL")
	set(ifLostColumn, markSQL("$5::text", "$2::text", keytable.Literal(b.identity.Region), keytable.NowSQL))
	if m.Expires != "" {
		set(m.Expires, b.instant("given.expiry", m.Expires))
	}
	if isTimestamp(b.Table, m.Created) {
		set(m.Created, b.instant("clock_timestamp()", m.Created))
	}
	return fmt.Sprintf(`INSERT INTO %s (%s) SELECT %s FROM (SELECT clock_timestamp() + $4::bigint * interval '1 microsecond') given (expiry)
		ON CONFLICT (%s) DO NOTHING RETURNING true`,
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
	column, _ := b.Column(completedColumn)
	if isTimestamp(b.Table, completedColumn) {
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
	state := fmt.Sprintf("(CASE WHEN $3::int < 400 THEN %s ELSE %s END)", keytable.Literal(states.Completed[0]), keytable.Literal(states.Failed[0]))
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

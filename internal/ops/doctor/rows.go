package doctor

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/ops/initconfig"
)

// checkRows holds the mapping against a sample of the rows.
func (v *visit) checkRows(ctx context.Context) {
	readable := true
	v.run(ctx, "states", func(ctx context.Context) error {
		err := v.checkStates(ctx)
		if keytable.SQLState(err) != pgerrcode.InsufficientPrivilege {
			return err
		}
		readable = false
		v.note(Warning, "the rows were not looked at; run `idemesh doctor` again after `idemesh migrate` has granted access")
		return nil
	})
	if readable {
		v.run(ctx, "results", v.checkResults)
		v.run(ctx, "lifetime", v.checkLifetime)
		v.run(ctx, "effect", v.checkEffect)
	}
}

func (v *visit) completed() string {
	return fmt.Sprintf("(%s) = %d", v.table.StateSQL("t"), crdt.Completed)
}

// count returns how many rows of the sample meet each of two conditions on t.
func (v *visit) count(ctx context.Context, first, second string) (a, b int, err error) {
	err = v.conn.QueryRow(ctx, fmt.Sprintf("SELECT count(*) FILTER (WHERE %s), count(*) FILTER (WHERE %s) FROM %s", first, second, v.table.Sample())).Scan(&a, &b)
	return a, b, err
}

// manyRows is more than would all be running at once.
const manyRows = 100

func (v *visit) checkStates(ctx context.Context) error {
	states := v.table.Mapping.State
	rows, completed, err := v.count(ctx, "true", v.completed())
	if err != nil {
		return err
	}
	if rows >= manyRows && completed == 0 {
		v.note(Warning, "none of %d rows counts as completed, so no double execution is found; correct table.state, and run `idemesh migrate`", rows)
	}
	if states.Column == "" {
		return nil
	}
	values, err := v.table.SampleValues(ctx, v.conn, states.Column)
	listed := slices.Concat(states.Pending, states.Completed, states.Failed)
	if values = slices.DeleteFunc(values, func(value string) bool { return slices.Contains(listed, value) }); len(values) > 0 {
		v.note(Warning, "column %q holds %.40q, which table.state does not list, so they count as pending and never as a double execution; list each under pending, completed or failed, and run `idemesh migrate`",
			states.Column, values)
	}
	return err
}

// checkResults looks for claims that count as results.
func (v *visit) checkResults(ctx context.Context) error {
	const harm = "can replace the real result in a race"
	columns := initconfig.ResultColumns(v.table)
	hasResult := []string{"false"}
	for _, name := range columns {
		hasResult = append(hasResult, v.table.IsSetSQL("t", name))
	}
	anySet := "(" + strings.Join(hasResult, " OR ") + ")"
	empty, filled, err := v.count(ctx, v.completed()+" AND NOT "+anySet, anySet)
	if err != nil {
		return err
	}
	if v.table.Mapping.State.Mapped() {
		if empty > 0 && filled > 0 {
			v.note(Warning, "%d rows count as completed and look empty, with nothing in %q; if they are unfinished, such a row %s and have it refunded; correct table.state, and run `idemesh migrate`", empty, columns, harm)
		}
		return nil
	}

	var seen int
	if v.identity != nil {
		err = v.conn.QueryRow(ctx, "SELECT "+keytable.ClaimsSeenSQL).Scan(&seen)
		if err != nil && keytable.SQLState(err) != pgerrcode.UndefinedTable { // An earlier release does not watch for them.
			return err
		}
	}
	column := "the column that a finished run sets"
	if len(columns) > 0 {
		column = columns[0]
	}
	fix := fmt.Sprintf("set table.state.completed_if_set: %s, and run `idemesh migrate`", column)
	const held = "so each double execution is held for a person"
	switch {
	case seen == keytable.ClaimFilledIn:
		v.note(Warning, "no state is mapped, but rows are filled in after their insert, %s, and an unfinished row %s; %s", held, harm, fix)
	case seen == keytable.ClaimReleased:
		v.note(Warning, "no state is mapped, but rows are deleted soon after their insert, as a failed run's claim is, %s; %s; if every row is a result, name a key column there", held, fix)
	case len(columns) > 0 && empty > 0:
		v.note(Warning, "no state is mapped, so every row counts as a result, but %d look empty, with nothing in %q; an unfinished row %s; %s", empty, columns, harm, fix)
	case len(columns) > 0 && filled == 0:
		v.note(Warning, "no state is mapped, so every row will count as a result; if one is inserted before its run has finished, it %s; %s", harm, fix)
	}
	return nil
}

// checkLifetime looks for rows that the application may still honour, and that count as expired.
func (v *visit) checkLifetime(ctx context.Context) error {
	m := v.table.Mapping
	identity := keytable.Identity{TimeZone: "UTC", Adopted: time.Now().UnixMicro()}
	start := fmt.Sprint(identity.Adopted)
	if v.identity != nil {
		identity, start = *v.identity, fmt.Sprintf("coalesce(t.idemesh_born, %d)", v.identity.Adopted)
	}
	byTTL := "NOT " + v.table.IsSetSQL("t", m.Expires)
	var rows, expired, expiredByTTL int
	var longest int64
	err := v.conn.QueryRow(ctx, fmt.Sprintf(`SELECT count(*), count(*) FILTER (WHERE overdue > 0), count(*) FILTER (WHERE overdue > 0 AND by_ttl),
		coalesce(max(overdue) FILTER (WHERE by_ttl), 0) FROM (SELECT %s - %s AS overdue, %s AS by_ttl FROM %s) ages`,
		keytable.NowSQL, v.table.ExpirySQL("t", start, identity.TimeZone), byTTL, v.table.Sample())).Scan(&rows, &expired, &expiredByTTL, &longest)
	const harm = "such a key is not copied to other regions, where it runs again unnoticed"
	switch {
	case expiredByTTL > 0:
		v.note(Warning, "%d rows are older than table.ttl and count as expired, the oldest at %d hours; if the application still honours them, %s; set table.ttl: never, and run `idemesh migrate`",
			expiredByTTL, (longest+m.TTL.Microseconds())/time.Hour.Microseconds(), harm)
	case rows >= manyRows && expired == rows:
		v.note(Warning, "all of %d rows count as expired by %q; if that is not when a key may be used again, %s; correct table.expires or set table.ttl: never, and run `idemesh migrate`", rows, m.Expires, harm)
	}
	return err
}

func (v *visit) checkEffect(ctx context.Context) error {
	column := v.table.EffectColumn()
	if column == "" {
		return nil
	}
	// In the text format, which is how a merge reads them.
	rows, _ := v.conn.Query(ctx, fmt.Sprintf("SELECT %s FROM %s WHERE %s ORDER BY %[1]s IS NULL LIMIT 500", keytable.Quote("t", column), v.table.Sample(), v.completed()), pgx.QueryExecModeExec)
	named, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (bool, error) {
		return v.table.Outcome(crdt.Row{Columns: []string{column}, Values: row.RawValues()}).Effect != "", nil
	})
	if len(named) > 0 && !slices.Contains(named, true) {
		v.note(Warning, "%q is missing in all of %d completed rows, so each double execution is held for a person; correct table.effect or remove it, and run `idemesh migrate`", v.table.Mapping.Effect, len(named))
	}
	return err
}

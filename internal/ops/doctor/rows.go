package doctor

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/keytable/sample"
	"github.com/idemesh/idemesh/internal/ops/initconfig"
)

// checkRows holds the mapping against a sample of the rows. What `migrate` would refuse in a new mapping is a problem.
func (v *visit) checkRows(ctx context.Context) {
	v.run(ctx, "states", v.checkStates)
	if v.rows == nil || v.rows.Hidden != "" {
		return
	}
	v.run(ctx, "results", v.checkResults)
	v.run(ctx, "lifetime", v.checkLifetime)
	v.run(ctx, "effect", v.checkEffect)
}

// manyRows is more than would all be running at once.
const manyRows = 100

func (v *visit) checkStates(ctx context.Context) (err error) {
	if v.rows, err = sample.Take(ctx, v.conn, v.table); err != nil {
		return err
	}
	if v.rows.Hidden != "" {
		v.note(Warning, "the rows were not looked at; run `idemesh doctor` again after `idemesh migrate` has granted access")
		return nil
	}
	if err := v.rows.CheckState(ctx); err != nil {
		return err
	}
	states := v.table.Mapping.State
	completed, err := v.rows.Count(ctx, v.rows.CompletedSQL())
	if err != nil {
		return err
	}
	if v.rows.Rows >= manyRows && completed == 0 {
		v.note(Warning, "none of %d rows counts as completed, so no double execution is found; correct table.state, and run `idemesh migrate`", v.rows.Rows)
	}
	if states.Column == "" {
		return nil
	}
	usage, err := v.rows.Usage(ctx, states.Column, "")
	var unlisted []string
	for _, u := range usage {
		if !slices.Contains(slices.Concat(states.Pending, states.Completed, states.Failed), u.Value) {
			unlisted = append(unlisted, u.Value)
		}
	}
	if len(unlisted) > 0 {
		v.note(Warning, "column %q holds %.40q, which table.state does not list, so they count as pending and never as a double execution; list each under pending, completed or failed, and run `idemesh migrate`",
			states.Column, unlisted)
	}
	return err
}

// checkResults looks for claims that count as results, and for requests that are not told apart.
func (v *visit) checkResults(ctx context.Context) error {
	if err := v.rows.CheckRequestHash(ctx); err != nil {
		v.note(Problem, "%v", err)
	}
	const harm = "can replace the real result in a race"
	columns := sample.ResultColumns(v.table)
	n, err := v.rows.Counts(ctx, v.rows.CompletedSQL()+" AND NOT "+v.rows.HasResultSQL(), v.rows.HasResultSQL())
	if err != nil {
		return err
	}
	empty, filled := n[0], n[1]
	if v.table.Mapping.State.Mapped() {
		if empty > 0 && filled > 0 {
			v.note(Warning, "%d rows count as completed and look empty, with nothing in %q; if they are unfinished, such a row %s and have it refunded; correct table.state, and run `idemesh migrate`", empty, columns, harm)
		}
		return nil
	}

	column := "the column that a finished run sets"
	if len(columns) > 0 {
		column = columns[0]
	}
	fix := fmt.Sprintf("set table.state.completed_if_set: %s, and run `idemesh migrate`", column)
	if len(columns) > 0 && filled == 0 {
		v.note(Warning, "no state is mapped, so every row will count as a result; if one is inserted before its run has finished, it %s; %s", harm, fix)
	}
	return nil
}

// checkLifetime looks for rows that the application may still honour, and that count as expired.
func (v *visit) checkLifetime(ctx context.Context) error {
	if err := v.rows.CheckExpiry(ctx); err != nil {
		return err
	}
	m := v.table.Mapping
	start := keytable.NowSQL
	if v.identity != nil {
		start = fmt.Sprint(v.identity.Adopted)
	}
	byTTL := "NOT " + v.table.IsSetSQL("t", m.Expires)
	var rows, expired, expiredByTTL int
	var longest int64
	err := v.conn.QueryRow(ctx, fmt.Sprintf(`SELECT count(*), count(*) FILTER (WHERE overdue > 0), count(*) FILTER (WHERE overdue > 0 AND by_ttl),
		coalesce(max(overdue) FILTER (WHERE by_ttl), 0) FROM (SELECT %s - %s AS overdue, %s AS by_ttl FROM %s) ages`,
		keytable.NowSQL, v.table.ExpirySQL("t", start), byTTL, v.rows.From)).Scan(&rows, &expired, &expiredByTTL, &longest)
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
	const harm = "so each double execution is held for a person"
	m := v.table.Mapping
	if m.Effect == "" {
		taken := slices.DeleteFunc(slices.Concat(v.table.SharedColumns(), m.Local), func(name string) bool { return name == m.State.CompletedIfSet })
		found, err := initconfig.FindEffects(ctx, v.rows, taken)
		example := "response.id"
		if len(found.Candidates) > 0 {
			example = fmt.Sprintf("one of %q", found.Candidates)
		}
		v.note(Warning, "table.effect is not set, %s; set it to the column or JSON path with the provider's id of the charge, such as %s, and run `idemesh migrate`", harm, example)
		return err
	}
	if err := v.rows.CheckEffect(ctx); err != nil {
		return err
	}
	completed, err := v.rows.Count(ctx, v.rows.CompletedSQL())
	if err != nil {
		return err
	}
	effects, err := v.rows.Effects(ctx)
	if completed > 0 && len(effects) == 0 && err == nil {
		v.note(Warning, "%q is missing in the completed rows, %s; correct table.effect, and run `idemesh migrate`", m.Effect, harm)
	}
	return err
}

package initconfig

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/keytable"
)

var (
	completedWords = []string{"completed", "complete", "success", "succeeded", "successful", "finished", "done", "processed", "ok", "true", "committed", "fulfilled"}
	failedWords    = []string{"failed", "failure", "error", "errored", "aborted", "cancelled", "canceled"}
	pendingWords   = []string{"pending", "processing", "in_progress", "inprogress", "started", "running", "new", "created", "locked", "claimed", "false"}
)

// state looks for a column that holds one, and else for a column that is set when a run has finished.
func (g *guesser) state(ctx context.Context) error {
	types := slices.Concat(textTypes, integerTypes)
	named := slices.Concat(
		g.free(types, `^(state|status)$`, `^(step|stage|phase|progress|recovery_?point)$`, `(state|status|step|stage|phase|checkpoint)(_?(id|code))?$`),
		g.free([]string{"bool"}, `^(is_?)?(completed?|done|finished|processed)$`))
	var likeliest values
	for i, column := range append(named, g.free(textTypes, `.`)...) {
		v, err := g.values(ctx, column)
		if err != nil {
			return err
		}
		completes, waits := anyWord(v.all, completedWords), anyWord(v.all, pendingWords)
		switch {
		case i == 0 && len(named) > 0:
			if likeliest = v; completes || waits || slices.Contains(integerTypes, column.Base) {
				return g.sortStates(ctx, column, v)
			}
		// Under any other name, the values must say both that a run goes on and that one has finished.
		case completes && waits:
			if len(named) > 0 {
				g.unsure("state", "%q is taken for the state, because the values of %q say nothing of an outcome.", column.Name, named[0].Name)
			}
			return g.sortStates(ctx, column, v)
		}
	}
	if len(named) > 0 {
		return g.sortStates(ctx, named[0], likeliest)
	}
	return g.stateFromSetColumns(ctx)
}

// stateFromPlaceholder maps a table in which no column is NULL until the end, but a flag or the status code has a value for that.
func (g *guesser) stateFromPlaceholder(ctx context.Context) error {
	if name := g.take(g.free([]string{"bool"}, `^(is_?)?succe(ss|eded|ssful)$`)...); name != "" {
		g.State.CompletedIfSet = name
		g.unsure("state", "Make sure that %q is true for every result, and never before.", name)
		return nil
	}
	if name := g.take(g.free([]string{"bool"}, `^(is_?)?(in_?(progress|flight)|pending|processing|running)$`)...); name != "" {
		g.State = keytable.States{Column: name, Pending: []string{"true"}, Completed: []string{"false"}}
		g.unsure("state", "Make sure that %q is false only for a result, and not after a failure that may be retried.", name)
		return nil
	}
	if column, found := g.table.Column(g.StatusCode); found {
		v, err := g.values(ctx, column)
		if err != nil {
			return err
		}
		if slices.Contains(v.all, "0") {
			codes := append(slices.DeleteFunc(v.all, func(code string) bool { return !httpStatus.MatchString(code) }), "200", "201", "202", "204")
			g.State = keytable.States{Column: column.Name, Pending: []string{"0"}, Completed: slices.Compact(slices.Sorted(slices.Values(codes)))}
			g.unsure("state", "%q is taken to be 0 until a run has finished. List every status that is stored as a result.", column.Name)
			return nil
		}
	}
	g.unsure("state", "Nothing shows that a row can be unfinished, so each counts as a result. If one is inserted before its run has finished, set completed_if_set.")
	return nil
}

func anyWord(values, words []string) bool {
	return slices.ContainsFunc(values, func(value string) bool { return slices.Contains(words, strings.ToLower(value)) })
}

// A comment may explain numbers, as in "0 = pending, 1: done".
var explainedNumber = regexp.MustCompile(`(-?\d+)\s*[-=:(>]*\s*([A-Za-z_]+)`)

// sortStates goes by a value's name, and else by its rows. What neither explains is pending, which refunds nothing.
func (g *guesser) sortStates(ctx context.Context, column keytable.Column, v values) error {
	isInteger := slices.Contains(integerTypes, column.Base)
	names := map[string]string{}
	if isInteger {
		for _, match := range explainedNumber.FindAllStringSubmatch(v.comment, -1) {
			if names[match[1]] = match[2]; !slices.Contains(v.all, match[1]) {
				v.all = append(v.all, match[1])
			}
		}
	}
	usage, err := g.usage(ctx, column)
	if err != nil {
		return err
	}
	s := &g.State
	s.Column = g.take(column)
	var unknown []string
	for _, value := range v.all {
		switch name := []string{value, names[value]}; {
		case anyWord(name, completedWords):
			s.Completed = append(s.Completed, value)
		case anyWord(name, failedWords):
			s.Failed = append(s.Failed, value)
		case anyWord(name, pendingWords):
			s.Pending = append(s.Pending, value)
		default:
			unknown = append(unknown, value)
		}
	}
	// Several values may have results, if a failure is stored like one. The commonest is taken to be the success.
	commonest := slices.IndexFunc(usage, func(u valueUsage) bool { return u.Results == u.Rows && u.Errors < u.Rows })
	for _, value := range unknown {
		switch at := slices.IndexFunc(usage, func(u valueUsage) bool { return u.Value == value }); {
		case at >= 0 && at == commonest && s.Completed == nil:
			s.Completed = []string{value}
			g.unsure("state", "%q is listed as completed, because each of its rows has a result.", value)
		case at >= 0 && usage[at].Errors == usage[at].Rows && !slices.Contains(v.initial, value):
			s.Failed = append(s.Failed, value)
			g.unsure("state", "%q is listed as failed, because each of its rows has an error.", value)
		default:
			if s.Pending = append(s.Pending, value); !slices.Contains(v.initial, value) {
				g.unsure("state", "%q says nothing of an outcome, so it is listed as pending.", value)
			}
		}
	}
	slices.Sort(s.Pending)
	switch {
	case s.Completed == nil && isInteger && len(ResultColumns(g.table)) > 0:
		g.Unsure = slices.DeleteFunc(g.Unsure, func(u Unsure) bool { return u.Setting == "state" })
		g.unsure("state", "%q looks like a state, but nothing shows which number means completed. If you know, map it as column, with its lists.", column.Name)
		*s = keytable.States{}
		return g.stateFromSetColumns(ctx)
	case s.Completed == nil && (v.closed || isInteger):
		g.unsure("state", "No value looks completed. Until you list one, no double execution is found.")
	case !v.closed && !isInteger:
		g.addUsualStates(v.all)
	}
	return nil
}

// addUsualStates lists values that no row has yet. One that never occurs does no harm, while one that is missing does.
func (g *guesser) addUsualStates(seen []string) {
	usual := func(words []string) []string {
		if all := strings.Join(seen, ""); all != strings.ToLower(all) && all == strings.ToUpper(all) {
			return strings.Fields(strings.ToUpper(strings.Join(words, " ")))
		}
		return words
	}
	if g.State.Completed == nil {
		g.State.Completed = usual(completedWords[:7])
		g.unsure("state", "No row looks completed, so the usual words are listed. Keep those that the application writes.")
	}
	if g.State.Failed == nil {
		g.State.Failed = usual(failedWords[:1])
	}
}

// valueUsage counts the rows that have one state value, and those of them with a result or an error.
type valueUsage struct {
	Value                 string
	Rows, Results, Errors int
}

// usage returns the commonest value first.
func (g *guesser) usage(ctx context.Context, column keytable.Column) ([]valueUsage, error) {
	results, errs := []string{"false"}, []string{"false"}
	for _, name := range ResultColumns(g.table) {
		results = append(results, g.table.IsSetSQL("t", name))
	}
	for _, c := range matching(g.table, nil, `^(error|fail)`) {
		if !c.NotNull && !c.HasDefault {
			errs = append(errs, g.table.IsSetSQL("t", c.Name))
		}
	}
	if g.StatusCode != "" {
		errs = append(errs, keytable.Quote("t", g.StatusCode)+"::text ~ '^[45]'")
	}
	rows, _ := g.db.Query(ctx, fmt.Sprintf(`SELECT %s::text, count(*), count(*) FILTER (WHERE %s), count(*) FILTER (WHERE %s)
		FROM %s WHERE %[1]s IS NOT NULL GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 50`,
		keytable.Quote("t", column.Name), strings.Join(results, " OR "), strings.Join(errs, " OR "), g.table.Sample()))
	usage, err := pgx.CollectRows(rows, pgx.RowToStructByPos[valueUsage])
	return usage, unlessForbidden(err)
}

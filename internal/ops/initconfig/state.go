package initconfig

import (
	"context"
	"regexp"
	"slices"
	"strings"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/keytable/sample"
)

// state looks for a column that holds one, and else for a column that is set when a run has finished.
func (g *guesser) state(ctx context.Context) error {
	types := slices.Concat(sample.TextTypes, sample.IntegerTypes)
	named := slices.Concat(
		g.free(types, `^(state|status)$`, `^(step|stage|phase|progress|recovery_?point)$`, `(state|status|step|stage|phase|checkpoint)(_?(id|code))?$`),
		g.free([]string{"bool"}, sample.DoneFlagName))
	var likeliest sample.Range
	for i, column := range append(named, g.free(sample.TextTypes, `.`)...) {
		v, err := g.rows.Range(ctx, column)
		if err != nil {
			return err
		}
		if column.Base == "bool" {
			g.State = keytable.States{Column: g.take(column), Pending: []string{"false"}, Completed: []string{"true"}}
			return nil
		}
		completes, waits := sample.Completed.Include(v.All...), sample.Pending.Include(v.All...)
		switch {
		case i == 0 && len(named) > 0:
			likeliest = v
			if completes || waits || slices.Contains(sample.IntegerTypes, column.Base) {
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
		v, err := g.rows.Range(ctx, column)
		if err != nil {
			return err
		}
		if slices.Contains(v.All, "0") {
			codes := append(slices.DeleteFunc(v.All, func(code string) bool { return !httpStatus.MatchString(code) }), "200", "201", "202", "204")
			g.State = keytable.States{Column: column.Name, Pending: []string{"0"}, Completed: slices.Compact(slices.Sorted(slices.Values(codes)))}
			g.unsure("state", "%q is taken to be 0 until a run has finished. List every status that is stored as a result.", column.Name)
			return nil
		}
	}
	moved, err := g.movedOn(ctx)
	if len(moved) > 0 || err != nil {
		g.unsure("state", "Most rows have left the default of %q, but nothing shows that this means finished. None is mapped, so each row counts as a result. If one is the state, map it.", moved)
		return err
	}
	g.unsure("state", "Nothing shows that a row can be unfinished, so each counts as a result. If one is inserted before its run has finished, set completed_if_set.")
	return nil
}

// movedOn returns the flags, and the columns with a few words, in which most rows no longer have the default.
func (g *guesser) movedOn(ctx context.Context) (names []string, err error) {
	for _, column := range g.free(append([]string{"bool"}, sample.TextTypes...), `.`) {
		v, err := g.rows.Range(ctx, column)
		if err != nil {
			return nil, err
		}
		moved := g.table.IsSetSQL("t", column.Name)
		if len(v.Initial) == 1 {
			moved = keytable.Quote("t", column.Name) + "::text <> " + keytable.Literal(v.Initial[0])
		} else if column.Base != "bool" {
			continue
		}
		n, err := g.rows.Count(ctx, moved)
		if err != nil {
			return nil, err
		}
		if sample.Most(n, g.rows.Rows) && len(v.All) < sample.Many {
			names = append(names, column.Name)
		}
	}
	return names, nil
}

// A comment may explain numbers, as in "0 = pending, 1: done".
var explainedNumber = regexp.MustCompile(`(-?\d+)\s*[-=:(>]*\s*([A-Za-z_]+)`)

// sortStates goes by a value's name, and else by its rows. What neither explains counts as pending, which refunds nothing.
func (g *guesser) sortStates(ctx context.Context, column keytable.Column, v sample.Range) error {
	isInteger := slices.Contains(sample.IntegerTypes, column.Base)
	names := map[string]string{}
	if isInteger {
		for _, match := range explainedNumber.FindAllStringSubmatch(v.Comment, -1) {
			names[match[1]] = match[2]
			if !slices.Contains(v.All, match[1]) {
				v.All = append(v.All, match[1])
			}
		}
	}
	usage, err := g.rows.Usage(ctx, column.Name, g.StatusCode)
	if err != nil {
		return err
	}
	s := &g.State
	s.Column = g.take(column)
	var unknown []string
	for _, value := range v.All {
		switch name := []string{value, names[value]}; {
		case sample.Completed.Include(name...):
			s.Completed = append(s.Completed, value)
		case sample.Failed.Include(name...):
			s.Failed = append(s.Failed, value)
		case sample.Pending.Include(name...):
			s.Pending = append(s.Pending, value)
		default:
			unknown = append(unknown, value)
		}
	}
	// Several values may have results, if a failure is stored like one. The commonest is taken to be the success.
	commonest := slices.IndexFunc(usage, func(u sample.Usage) bool { return u.Results == u.Rows && u.Errors < u.Rows })
	var unexplained []string
	for _, value := range unknown {
		switch at := slices.IndexFunc(usage, func(u sample.Usage) bool { return u.Value == value }); {
		case at >= 0 && at == commonest && s.Completed == nil:
			s.Completed = []string{value}
			g.unsure("state", "%q is listed as completed, because each of its rows has a result.", value)
		case at >= 0 && usage[at].Errors == usage[at].Rows && !slices.Contains(v.Initial, value):
			s.Failed = append(s.Failed, value)
			g.unsure("state", "%q is listed as failed, because each of its rows has an error.", value)
		case slices.Contains(v.Initial, value):
			s.Pending = append(s.Pending, value)
		default:
			unexplained = append(unexplained, value)
		}
	}
	// If no value is completed, one of these probably is. While they are in no list, migrate asks which.
	if len(unexplained) > 0 && s.Completed == nil {
		g.unsure("state", "Nothing shows what %q mean. List each under completed, pending or failed.", unexplained)
	} else if len(unexplained) > 0 {
		s.Pending = append(s.Pending, unexplained...)
		g.unsure("state", "Nothing shows what %q mean, so they are listed as pending.", unexplained)
	}
	slices.Sort(s.Pending)
	switch {
	case s.Completed == nil && isInteger && len(sample.ResultColumns(g.table)) > 0:
		g.Unsure = slices.DeleteFunc(g.Unsure, func(u Unsure) bool { return u.Setting == "state" })
		g.unsure("state", "%q looks like a state, but nothing shows which number means completed. If you know, map it as column, with its lists.", column.Name)
		*s = keytable.States{}
		return g.stateFromSetColumns(ctx)
	case s.Completed == nil && (v.Closed || isInteger):
		g.unsure("state", "No value looks completed. Until you list one, no double execution is found.")
	case !v.Closed && !isInteger:
		g.addUsualStates(v.All)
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
		g.State.Completed = usual(sample.Completed[:7])
		g.unsure("state", "No row looks completed, so the usual words are listed. Keep those that the application writes.")
	}
	if g.State.Failed == nil {
		g.State.Failed = usual(sample.Failed[:1])
	}
}

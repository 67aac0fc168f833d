package initconfig

import (
	"context"
	"regexp"
	"slices"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/keytable/sample"
)

var idName = regexp.MustCompile(`(?i:_(id|ref|reference|uuid))$|[a-z](Id|ID|Ref)$`)

// stateFromSetColumns maps a table in which no column holds a state. The rows say which columns
// can mark the end of a run, and names only choose among those.
func (g *guesser) stateFromSetColumns(ctx context.Context) error {
	failures := slices.DeleteFunc(g.free(append([]string{"bool"}, keytable.TimeTypes...), `^(is_?)?(failed|errored|aborted)(_?(at|on|time))?$`),
		func(c keytable.Column) bool { return c.Base != "bool" && (c.NotNull || c.HasDefault) })
	failed := g.take(failures...)
	named, err := g.namedFinish(ctx, failed)
	if err != nil {
		return err
	}
	others, err := g.unnamedFinishes(ctx)
	if err != nil {
		return err
	}
	best := named.column
	switch {
	case len(others) == 0 || sample.Most(named.set, g.rows.Rows) || g.rows.Rows == 0 && best != "":
	case named.set == 0 && len(others) == 1:
		best, named = others[0], finish{}
	default:
		if named.set > 0 {
			others = append(others, best)
		}
		g.unsure("state", "Any of %q may be NULL until a run has finished, and the rows do not show which. None is mapped, so each row counts as a result. Name the right one in completed_if_set.", others)
		return nil
	}
	if best == "" {
		return g.stateFromPlaceholder(ctx)
	}
	g.State.CompletedIfSet, g.State.FailedIfSet, g.taken = best, failed, append(g.taken, best)
	g.unsure("state", "Make sure that %q is set when a run has finished, for every result, and never before.", best)
	if named.alsoFailed {
		g.unsure("state", "Some rows have both %q and %q, and count as completed.", best, failed)
	}
	return nil
}

// finish is a column that may mark the end of a run, and the number of rows that have it.
type finish struct {
	column     string
	set        int
	alsoFailed bool
}

// namedFinish returns the best of the columns that are named like a result or an effect, or none.
// The best is set in some rows, in none that failed, and in most.
func (g *guesser) namedFinish(ctx context.Context, failed string) (best finish, err error) {
	names := slices.DeleteFunc(sample.ResultColumns(g.table), func(name string) bool { return slices.Contains(g.taken, name) && name != g.StatusCode })
	for _, c := range g.free(nil, effectName.String()) {
		if !c.NotNull && !c.HasDefault {
			names = append(names, c.Name)
		}
	}
	bestScore := -1
	for _, name := range names {
		isSet := g.table.IsSetSQL("t", name)
		n, err := g.rows.Counts(ctx, isSet, isSet+" AND "+g.table.IsSetSQL("t", failed))
		if err != nil {
			return best, err
		}
		set, alsoFailed := n[0], n[1]
		score := 4*min(set, 1) + 2*(1-min(alsoFailed, 1))
		if sample.Most(set, g.rows.Rows) {
			score++
		}
		if score > bestScore && (set > 0 || g.rows.Rows < sample.Many) {
			best, bestScore = finish{name, set, alsoFailed > 0}, score
		}
	}
	return best, nil
}

// unnamedFinishes returns the columns of any name that behave like a result.
func (g *guesser) unnamedFinishes(ctx context.Context) (names []string, err error) {
	times, err := g.rows.FinishTimes(ctx, g.Created, g.taken)
	if err != nil {
		return nil, err
	}
	for _, finished := range times {
		names = append(names, finished.Column)
	}
	for _, c := range g.free(nil, `.`) {
		isID := idName.MatchString(c.Name)
		if c.NotNull || c.HasDefault || sample.EarlyName.MatchString(c.Name) || !isID && !slices.Contains([]string{"json", "jsonb", "bytea"}, c.Base) {
			continue
		}
		set, err := g.rows.Count(ctx, g.table.IsSetSQL("t", c.Name))
		if err != nil {
			return nil, err
		}
		// A document that every row has may as well be the request.
		if isID && g.rows.Rows == 0 || sample.Most(set, g.rows.Rows) && (isID || set < g.rows.Rows) {
			names = append(names, c.Name)
		}
	}
	return names, nil
}

package initconfig

import (
	"context"
	"regexp"
	"slices"

	"github.com/idemesh/idemesh/internal/keytable"
)

// ResultColumns returns the columns whose names say that they are NULL until a run has finished, the surest first.
func ResultColumns(t *keytable.Table) (names []string) {
	for _, c := range slices.Concat(
		matching(t, keytable.TimeTypes, `complet|finish|succe(ed|ss)|(^|_)done|processed|executed|^end(ed)?(_|at|time|$)|respon|answered|resolved|committed|fulfilled|handled`),
		matching(t, integerTypes, `^status(_?code)?$|(response|reply|http|resp_|res_).*(status|code)`),
		matching(t, nil, `^(cached_?|stored_?|saved_?)?(response|resp|result|reply|answer|output|outcome|receipt)_?(body|payload|data|json|text|value|blob|id|ref)?$`),
	) {
		if !c.NotNull && !c.HasDefault && !slices.Contains(names, c.Name) {
			names = append(names, c.Name)
		}
	}
	return names
}

var (
	idName = regexp.MustCompile(`(?i:_(id|ref|reference|uuid))$|[a-z](Id|ID|Ref)$`)
	// These are known when a run starts, or are written while it goes on.
	earlyName = regexp.MustCompile(`(?i)lock|lease|owner|worker|claim|start|attempt|retr|updat|modif|last|seen|touch|beat|expir|until|delet|fail|error|` +
		`user|customer|tenant|account|client|merchant|org|request|trace|correlation|session|device|parent`)
)

// stateFromSetColumns maps a table in which no column holds a state.
func (g *guesser) stateFromSetColumns(ctx context.Context) error {
	failures := slices.DeleteFunc(g.free(append([]string{"bool"}, keytable.TimeTypes...), `^(is_?)?(failed|errored|aborted)(_?(at|on|time))?$`),
		func(c keytable.Column) bool { return c.Base != "bool" && (c.NotNull || c.HasDefault) })
	failed := g.take(failures...)
	candidates, err := g.finishCandidates(ctx)
	if err != nil {
		return err
	}
	// The best is set in some rows, and in none that failed.
	best, bestScore := "", -1
	for _, name := range candidates {
		isSet := g.table.IsSetSQL("t", name)
		set, err := g.count(ctx, isSet)
		if err != nil {
			return err
		}
		alsoFailed, err := g.count(ctx, isSet+" AND "+g.table.IsSetSQL("t", failed))
		if err != nil {
			return err
		}
		if score := 2*min(set, 1) + 1 - min(alsoFailed, 1); score > bestScore {
			best, bestScore = name, score
		}
	}
	if best == "" {
		return g.stateFromPlaceholder(ctx)
	}
	g.State.CompletedIfSet, g.State.FailedIfSet, g.taken = best, failed, append(g.taken, best)
	g.unsure("state", "Make sure that %q is set when a run has finished, for every result, and never before.", best)
	if bestScore%2 == 0 {
		g.unsure("state", "Some rows have both %q and %q, and count as completed.", best, failed)
	}
	return nil
}

// finishCandidates adds to ResultColumns the effect, and else a lone column that behaves like a result.
func (g *guesser) finishCandidates(ctx context.Context) ([]string, error) {
	candidates := slices.DeleteFunc(ResultColumns(g.table), func(name string) bool { return slices.Contains(g.taken, name) && name != g.StatusCode })
	var others []string
	for _, c := range g.free(nil, `.`) {
		switch {
		case c.NotNull || c.HasDefault:
		case effectName.MatchString(c.Name):
			candidates = append(candidates, c.Name)
		case earlyName.MatchString(c.Name):
		case idName.MatchString(c.Name):
			others = append(others, c.Name)
		default:
			// Under any other name it takes rows to tell: most have it, and some do not.
			set, err := g.count(ctx, g.table.IsSetSQL("t", c.Name))
			if err != nil {
				return nil, err
			}
			if 2*set >= g.rows && set < g.rows && (c.IsTime() || slices.Contains([]string{"json", "jsonb", "bytea"}, c.Base)) {
				others = append(others, c.Name)
			}
		}
	}
	if len(candidates) == 0 && len(others) == 1 {
		return others, nil
	}
	return candidates, nil
}

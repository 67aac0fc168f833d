package initconfig

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/keytable/sample"
)

const (
	effectNoun = `(charge|txn|transaction|payment|intent|transfer|payout|resource)`
	provider   = `(stripe|adyen|braintree|paypal|square|psp|provider|processor|gateway|acquirer)`
	idSuffix   = `[_.]?(id|ref|reference)$`
)

var (
	// An id that the client sends, such as an order's, would make every double charge look like one.
	effectName = regexp.MustCompile(`(?i)` + effectNoun + idSuffix)
	// A plain payment_id may be the application's own, which differs between two runs that share one charge.
	providersName = regexp.MustCompile(`(?i)(charge|payment_?(txn|transaction|intent)|` + provider + `[_.]?` + effectNoun + `)` + idSuffix + `|` + provider + `_?ref(erence)?$`)
	// providersID has one of the prefixes that providers give to charges and transfers.
	providersID = regexp.MustCompile(`^(ch|chrg|pi|py|tr)_\w+$`)
	// homeMadeID is a number or a UUID, as the application or its database would make up.
	homeMadeID = regexp.MustCompile(`^(\d{1,12}|[[:xdigit:]]{8}(-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12})$`)
)

// proof is what shows that a column or a path holds the provider's id.
type proof int

const (
	noProof proof = iota
	byName
	byRows
)

// Effects is where a table may name its effects.
type Effects struct {
	// Candidates are columns and JSON paths, the likeliest first.
	Candidates []string
	// best is the proof of the first, and ties is set if the second has as much.
	best proof
	ties bool
}

func (g *guesser) effect(ctx context.Context) error {
	found, err := FindEffects(ctx, g.rows, slices.DeleteFunc(slices.Clone(g.taken), func(name string) bool { return name == g.State.CompletedIfSet }))
	if err != nil {
		return err
	}
	if found.best != noProof {
		var early bool
		if early, err = g.knownAtTheStart(ctx, found.Candidates[0]); early {
			found.best = noProof
		}
	}
	const held = "Until table.effect names the provider's id of the charge, each double execution is held for a person."
	switch {
	case len(found.Candidates) == 0:
		g.unsure("effect", "Nothing looks like an effect. %s", held)
	case found.best == noProof || found.ties:
		g.unsure("effect", "It may be among %q, but the rows do not show which, if any, the provider gave to the run. %s", found.Candidates, held)
	default:
		g.Effect = found.Candidates[0]
		if found.best == byName {
			g.unsure("effect", "Make sure that %q comes from the provider. With an id of your own, a charge that two runs share would be refunded.", g.Effect)
		}
	}
	return err
}

// knownAtTheStart reports whether every unfinished row has a column. It then names what the
// request acts on, such as the charge to capture, and not what the run made.
func (g *guesser) knownAtTheStart(ctx context.Context, name string) (bool, error) {
	mapped := *g.table
	mapped.Mapping.State = g.State
	pending := fmt.Sprintf("(%s) = %d", mapped.StateSQL("t"), crdt.Pending)
	n, err := g.rows.Counts(ctx, pending, pending+" AND "+mapped.IsSetSQL("t", name))
	column, _ := g.table.Column(name)
	return g.State.Mapped() && column.NotNull && !column.HasDefault || n[0] > 0 && n[0] == n[1], err
}

// FindEffects looks at the columns that are not taken, and into the stored answers.
func FindEffects(ctx context.Context, rows *sample.Sample, taken []string) (found Effects, err error) {
	proofs := map[string]proof{}
	for _, column := range sample.Matching(rows.Table, nil, `.`) {
		if slices.Contains(taken, column.Name) {
			continue
		}
		places, err := placesIn(ctx, rows, column)
		if err != nil {
			return found, err
		}
		for place, values := range places {
			proven, fits := weigh(place, values)
			if place == column.Name && (column.HasDefault || !slices.Contains(sample.TextTypes, column.Base)) {
				proven = noProof
			}
			if fits && (len(values) > 0 || rows.Rows == 0) {
				proofs[place] = proven
			}
		}
	}
	found.Candidates = slices.SortedStableFunc(slices.Values(slices.Sorted(maps.Keys(proofs))), func(a, b string) int { return int(proofs[b] - proofs[a]) })
	if len(found.Candidates) > 0 {
		found.best = proofs[found.Candidates[0]]
		found.ties = len(found.Candidates) > 1 && proofs[found.Candidates[1]] == found.best
	}
	return found, nil
}

// weigh reports whether the values at a place may be effects, and what shows that they are.
func weigh(place string, values []string) (_ proof, fits bool) {
	most := func(form *regexp.Regexp) bool {
		return sample.Most(len(slices.DeleteFunc(slices.Clone(values), func(value string) bool { return !form.MatchString(value) })), len(values))
	}
	named := effectName.MatchString(place) || providersName.MatchString(place) || strings.HasSuffix(place, ".id")
	switch {
	case sample.Repeat(values):
		return noProof, false
	case most(providersID) && !aboutAnother.MatchString(place):
		return byRows, true
	case providersName.MatchString(place) && !most(homeMadeID) && !aboutAnother.MatchString(place):
		return byName, true
	}
	return noProof, named || most(providersID)
}

var (
	// aboutAnother matches a charge that the request refers to, which is the same for both runs.
	aboutAnother = regexp.MustCompile(`(?i)original|parent|source|previous|related|refund|request`)
	answerName   = regexp.MustCompile(`(?i)^(cached_?|stored_?|saved_?)?(response|resp|result|reply|answer|output)_?(body|payload|data|json)?$|^body$`)
)

// placesIn returns a column's values under its name or, if it holds answers, those of their members under each path.
func placesIn(ctx context.Context, rows *sample.Sample, column keytable.Column) (map[string][]string, error) {
	values, err := rows.Values(ctx, column.Name, "true")
	places := map[string][]string{column.Name: values}
	if !answerName.MatchString(column.Name) || strings.Contains(column.Name, ".") || !slices.Contains(keytable.DocumentTypes, column.Base) {
		return places, err
	}
	for _, value := range values {
		document := []byte(value)
		if column.Base == "bytea" {
			document, _ = hex.DecodeString(strings.TrimPrefix(value, `\x`))
		}
		addMembers(places, column.Name, document, 2)
	}
	return places, err
}

// addMembers adds the strings and numbers of a JSON object, down to some depth.
func addMembers(places map[string][]string, path string, document []byte, depth int) {
	var members map[string]json.RawMessage
	if depth == 0 || json.Unmarshal(document, &members) != nil {
		return
	}
	for name, member := range members {
		var text string
		var number json.Number
		switch place := path + "." + name; {
		case strings.Contains(name, "."): // No path can name it.
		case json.Unmarshal(member, &text) == nil && text != "":
			places[place] = append(places[place], text)
		case json.Unmarshal(member, &number) == nil && number != "":
			places[place] = append(places[place], number.String())
		default:
			addMembers(places, place, member, depth-1)
		}
	}
}

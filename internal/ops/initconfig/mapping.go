package initconfig

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/idemesh/idemesh/internal/keytable"
)

// Guess is a mapping, with what its reader has to know to check it.
type Guess struct {
	keytable.Mapping
	// StateDoubts say where the lists of state values are least sure.
	StateDoubts []string
	// Zoneless is set if the times that matter have no zone.
	Zoneless bool
}

var (
	textTypes    = []string{"text", "varchar", "bpchar", "enum"}
	integerTypes = []string{"int2", "int4", "int8"}

	keyName = regexp.MustCompile(`(?i)idempoten|key|token|request_?id|nonce`)
	// An id that the client sends, such as an order's, would make every double charge look like one.
	effectName = regexp.MustCompile(`(?i)(charge|txn|transaction|payment|transfer|payout|resource)_?(id|ref|reference)$`)
)

// Table guesses the mapping of the named table.
func Table(ctx context.Context, db keytable.Querier, name string) (found Guess, err error) {
	g := &guesser{db: db}
	found.Name = name
	if g.table, err = keytable.Describe(ctx, db, found.Mapping); err != nil {
		return found, err
	}
	uniques, err := g.table.UniqueKeys(ctx, db)
	if err != nil {
		return found, err
	}
	found.Key = g.key(uniques)
	if found.Key == nil {
		return found, fmt.Errorf("%s has no unique key that could be the idempotency key; run: CREATE UNIQUE INDEX CONCURRENTLY ON %[1]s (its key columns)", g.table.SQLName)
	}
	found.Local = g.table.Surrogates(uniques, found.Key)
	g.taken = slices.Concat(found.Key, found.Local)

	found.State.Column = g.take(textTypes, `^(state|status)$`, `^(step|stage|phase|recovery_?point)$`, `^(request|processing|idempotency)_?(state|status)$`)
	if found.State.Column == "" {
		found.State.Column = g.take([]string{"bool"}, `^(is_?)?(completed?|done|finished|processed)$`)
	}
	found.StatusCode = g.take(integerTypes, `^status_?code$`, `(response|reply|http).*(status|code)`)
	found.RequestHash = g.take(nil, `^request_?hash$`, `^(request|payload|body|params?)?.?(hash|fingerprint|digest|checksum)$`, `^request.*(hash|fingerprint|digest)`)
	found.Created = g.take(keytable.TimeTypes, `^(created|inserted)`, `^(date_?created|creation|first_?seen|received)`)
	if found.Expires = g.take(keytable.TimeTypes, `^expir`, `^(valid|keep)_?until`); found.Expires == "" {
		found.TTL = 72 * time.Hour
	}
	for _, name := range []string{found.Created, found.Expires} {
		column, _ := g.table.Column(name)
		found.Zoneless = found.Zoneless || column.Zoneless()
	}
	if found.Effect, err = g.effect(ctx); err != nil {
		return found, err
	}
	if column, mapped := g.table.Column(found.State.Column); mapped {
		values, closed, err := g.stateValues(ctx, column)
		if err != nil {
			return found, err
		}
		found.sortStates(values, closed)
	}
	return found, nil
}

// key prefers a unique key with a telling name, and never takes one that the database fills in.
func (g *guesser) key(uniques []keytable.UniqueKey) (key []string) {
	for _, unique := range uniques {
		first, _ := g.table.Column(unique.Columns[0])
		switch {
		case len(unique.Columns) == 1 && (first.Serial || first.HasDefault):
		case slices.ContainsFunc(unique.Columns, keyName.MatchString):
			return unique.Columns
		case key == nil:
			key = unique.Columns
		}
	}
	return key
}

// take returns a free column of one of the types, by the first pattern that matches any, or "".
func (g *guesser) take(types []string, patterns ...string) string {
	for _, pattern := range patterns {
		name := regexp.MustCompile("(?i)" + pattern)
		for _, c := range g.table.Columns {
			if name.MatchString(c.Name) && !c.Generated && !slices.Contains(g.taken, c.Name) && (types == nil || slices.Contains(types, c.Base)) {
				g.taken = append(g.taken, c.Name)
				return c.Name
			}
		}
	}
	return ""
}

func (g *guesser) effect(ctx context.Context) (string, error) {
	if column := g.take(nil, effectName.String()); column != "" {
		return column, nil
	}
	response := g.take([]string{"json", "jsonb"}, `^(response|result|reply)_?(body|payload|data|json)?$|^body$`)
	if response == "" {
		return "", nil
	}
	members, err := g.members(ctx, response)
	if i := slices.IndexFunc(members, effectName.MatchString); i >= 0 && !strings.Contains(members[i], ".") {
		return response + "." + members[i], err
	}
	return "", err
}

var (
	completedWords = []string{"completed", "complete", "success", "succeeded", "successful", "finished", "done", "processed", "ok", "true"}
	failedWords    = []string{"failed", "failure", "error", "errored", "aborted", "cancelled", "canceled"}
	pendingWords   = []string{"pending", "processing", "in_progress", "started", "running", "new", "created", "locked", "false"}
)

// sortStates counts a value that it does not know as pending, as a merge would.
func (found *Guess) sortStates(values []string, closed bool) {
	s := &found.State
	for _, value := range values {
		switch word := strings.ToLower(value); {
		case slices.Contains(completedWords, word):
			s.Completed = append(s.Completed, value)
		case slices.Contains(failedWords, word):
			s.Failed = append(s.Failed, value)
		default:
			if s.Pending = append(s.Pending, value); !slices.Contains(pendingWords, word) {
				found.StateDoubts = append(found.StateDoubts, fmt.Sprintf("%q says nothing of an outcome, so it is listed as pending.", value))
			}
		}
	}
	if closed {
		if s.Completed == nil {
			found.StateDoubts = append(found.StateDoubts, "No value looks completed. Until you list one, no double execution is found.")
		}
		return
	}
	// A value that never occurs does no harm, while one that is missing does.
	usual := func(words []string) []string {
		if all := strings.Join(values, ""); all != strings.ToLower(all) && all == strings.ToUpper(all) {
			return strings.Fields(strings.ToUpper(strings.Join(words, " ")))
		}
		return words
	}
	if s.Completed == nil {
		s.Completed = usual(completedWords[:7])
		found.StateDoubts = append(found.StateDoubts, "No row looks completed, so the usual words are listed. Keep those that the application writes.")
	}
	if s.Failed == nil {
		s.Failed = usual(failedWords[:1])
	}
}

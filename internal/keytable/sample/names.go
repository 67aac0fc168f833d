package sample

import (
	"regexp"
	"slices"
	"strings"

	"github.com/idemesh/idemesh/internal/keytable"
)

// The types that can hold a state.
var (
	TextTypes    = []string{"text", "varchar", "bpchar", "enum"}
	IntegerTypes = []string{"int2", "int4", "int8"}
)

// Words are the names that applications give to one state, the commonest first.
type Words []string

// The words for each state.
var (
	Completed = Words{"completed", "complete", "success", "succeeded", "successful", "finished", "done", "processed", "ok", "committed", "fulfilled", "consumed", "handled"}
	Failed    = Words{"failed", "failure", "error", "errored", "aborted", "cancelled", "canceled"}
	Pending   = Words{"pending", "processing", "in_progress", "inprogress", "started", "running", "new", "created", "locked", "claimed", "waiting"}
)

// Include reports whether any of the values is one of the words, in any case.
func (w Words) Include(values ...string) bool {
	return slices.ContainsFunc(values, func(value string) bool { return slices.Contains(w, strings.ToLower(value)) })
}

// Patterns for the names of columns.
const (
	// DoneFlagName is a boolean that becomes true when a run has finished.
	DoneFlagName = `^(is_?)?(completed?|done|finished|processed|consumed|handled)$`
	// RequestHashName is a hash of the request.
	RequestHashName = `^(request|payload|body|params?)?.?(hash|fingerprint|digest|checksum)$|^(request|req_|input|args|param|payload|body).*(hash|fingerprint|digest|checksum|sha\d*|md5)`
)

var stateName = regexp.MustCompile(`(?i)^(state|status|step|stage|phase)$`)

// EarlyName matches the columns that are known when a run starts, or are written while it goes on or long after.
var EarlyName = regexp.MustCompile(`(?i)lock|lease|owner|worker|claim|start|attempt|retr|updat|modif|last|seen|touch|beat|expir|until|delet|fail|error|` +
	`user|customer|tenant|account|client|merchant|org|request|trace|correlation|session|device|parent`)

// Matching returns the columns that have one of the types, or any if that is nil, in the order of the patterns that they match.
func Matching(t *keytable.Table, types []string, patterns ...string) (found []keytable.Column) {
	for _, pattern := range patterns {
		name := regexp.MustCompile("(?i)" + pattern)
		for _, c := range t.Columns {
			if name.MatchString(c.Name) && !c.Generated && (types == nil || slices.Contains(types, c.Base)) && !slices.Contains(found, c) {
				found = append(found, c)
			}
		}
	}
	return found
}

// ResultColumns returns the columns whose names say that they are NULL until a run has finished, the surest first.
func ResultColumns(t *keytable.Table) []string {
	return nullUntilWritten(slices.Concat(
		Matching(t, keytable.TimeTypes, `complet|finish|succe(ed|ss)|(^|_)done|processed|executed|^end(ed)?(_|at|time|$)|respon|answered|resolved|committed|fulfilled|handled|consumed`),
		Matching(t, IntegerTypes, `^status(_?code)?$|(response|reply|http|resp_|res_).*(status|code)`),
		Matching(t, nil, `^(cached_?|stored_?|saved_?)?(response|resp|result|reply|answer|output|outcome|receipt)_?(body|payload|data|json|text|value|blob|id|ref)?$`),
	))
}

func nullUntilWritten(columns []keytable.Column) (names []string) {
	for _, c := range columns {
		if !c.NotNull && !c.HasDefault && !slices.Contains(names, c.Name) {
			names = append(names, c.Name)
		}
	}
	return names
}

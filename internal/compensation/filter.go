package compensation

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/idemesh/idemesh/internal/problem"
)

// The sizes of a page.
const (
	DefaultLimit = 50
	maxLimit     = 1000
	// MaxTotal is where counting stops, so that a page of millions costs little more than any other.
	MaxTotal = 10_000
)

// Filter selects conflicts or compensations. The zero value is the newest DefaultLimit.
type Filter struct {
	// Table is a label.
	Table string
	// Key is an id, or the whole value of one of the first four key columns.
	Key  string
	Kind string
	// State and Reason are for compensations only.
	State  State
	Reason string
	// Since is inclusive and Until exclusive.
	Since, Until time.Time
	// Cursor is the Next of the page before.
	Cursor string
	Limit  int
	// Brief leaves the rows out, which can be large.
	Brief bool
}

// Page is part of a listing, newest first.
type Page[T any] struct {
	Items []T `json:"items"`
	// Next is the cursor of the following page, or empty on the last.
	Next string `json:"next"`
	// Total counts the matches, up to MaxTotal. Only the first page has it.
	Total int `json:"total,omitempty"`
}

var (
	itemKinds     = []string{"duplicate", "payload_mismatch", "in_doubt"}
	conflictKinds = []string{"duplicate", "payload_mismatch", "same_effect", "copies_differ", "refused_update"}
	states        = []string{string(Queued), string(Held), string(Done), string(Dead), string(Dismissed), string(Open), string(Overturned)}
)

// maxText bounds what a user may type. No key that Postgres can index is longer.
const maxText = 8192

func badRequest(format string, args ...any) error {
	return problem.New(http.StatusBadRequest, "bad-request", format, args...)
}

func checkText(name, text string, limit int) error {
	switch {
	case len(text) > limit:
		return badRequest("%s is longer than %d bytes", name, limit)
	case !utf8.ValidString(text) || strings.ContainsRune(text, 0):
		return badRequest("%s must be UTF-8 without NUL", name)
	}
	return nil
}

func checkChoice(name, value string, choices []string) error {
	if value != "" && !slices.Contains(choices, value) {
		return badRequest("%s must be one of %s", name, strings.Join(choices, ", "))
	}
	return nil
}

func (f Filter) check(kinds []string) error {
	switch {
	case f.Limit < 0 || f.Limit > maxLimit:
		return badRequest("limit must be from 1 to %d; export gives everything", maxLimit)
	case !f.Until.IsZero() && !f.Since.Before(f.Until):
		return badRequest("since must be earlier than until")
	}
	return cmp.Or(
		checkChoice("kind", f.Kind, kinds), checkChoice("state", string(f.State), states),
		checkText("table", f.Table, maxText), checkText("key", f.Key, maxText), checkText("reason", f.Reason, maxText))
}

// ParseTime reads an RFC 3339 time, a date in UTC, or a duration before now.
// Empty text is the zero time.
func ParseTime(name, text string, now time.Time) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if at, err := time.Parse(layout, text); err == nil {
			return at, nil
		}
	}
	if ago, err := time.ParseDuration(text); err == nil && ago >= 0 {
		return now.Add(-ago), nil
	}
	return time.Time{}, badRequest("%s must be a time such as 2030-01-31T09:00:00Z, a date such as 2030-01-31, or an age such as 24h", name)
}

// position is a row's place in a listing.
type position struct {
	at  time.Time
	seq int64
}

func (p position) cursor() string { return fmt.Sprintf("%d-%d", p.at.UnixMicro(), p.seq) }

func parseCursor(cursor string) (p position, err error) {
	var micros int64
	_, err = fmt.Sscanf(cursor, "%d-%d", &micros, &p.seq)
	p.at = time.UnixMicro(micros)
	if err != nil || micros < 0 || p.cursor() != cursor {
		return p, badRequest("cursor must be the next value that the page before gave")
	}
	return p, nil
}

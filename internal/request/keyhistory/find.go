package keyhistory

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/peer"
)

const (
	maxWords, maxWordBytes = 8, 8192
	maxMatches             = 50
	// keysAtOnce bounds one statement of a search. No index serves a part of a key.
	keysAtOnce = 20_000
)

// Search asks for the keys that hold all of some words, anywhere in their values.
type Search struct {
	Words []string
	// For is how long each region goes through its keys, newest first. It looks at some in any case.
	For time.Duration
	// Table is a label, or empty for all tables.
	Table string
}

// Found is the keys that a Search has found. Those of which the words are whole values come first.
type Found struct {
	Matches []Match `json:"matches"`
	// More is set if others match too.
	More    bool       `json:"more"`
	Regions []Searched `json:"regions"`
}

// Match is one key.
type Match struct {
	// Table is a label.
	Table    string   `json:"table"`
	KeyParts []string `json:"key_parts"`
}

// Searched says how far a search came in one region.
type Searched struct {
	Name  string `json:"region"`
	Error string `json:"error,omitempty"`
	// Looked counts the keys that were compared. CutShort is set if older ones were not.
	Looked   int64 `json:"looked"`
	CutShort bool  `json:"cut_short"`
}

type searchAnswer struct {
	Searched
	Keys []keytable.Key
}

var findKeys = peer.Procedure[Reader, Search, searchAnswer]{Name: "keys/find", Do: Reader.findHere}

// Find searches every region that answers. A whole key, and a whole value of a key that has a compensation, are found however old they are.
func (r Reader) Find(ctx context.Context, s Search) (*Found, error) {
	unfit := func(word string) bool {
		return word == "" || len(word) > maxWordBytes || !utf8.ValidString(word) || strings.ContainsRune(word, 0)
	}
	if len(s.Words) == 0 || len(s.Words) > maxWords || slices.ContainsFunc(s.Words, unfit) {
		return nil, fmt.Errorf("%w: give 1 to %d words, each of 1 to %d bytes of UTF-8", keytable.ErrBadKey, maxWords, maxWordBytes)
	}
	ctx, cancel := context.WithTimeout(ctx, s.For+RegionTimeout)
	defer cancel()
	answers := make([]searchAnswer, 1+len(r.Peers))
	peer.Each(r.regions(), func(i int, name string) {
		var err error
		if answers[i], err = findKeys.Ask(ctx, r.Node, r, name, s); err != nil {
			answers[i].Error = err.Error()
		}
		answers[i].Name = name
	})
	found := &Found{Matches: []Match{}}
	var keys []keytable.Key
	for _, a := range answers {
		found.Regions, keys = append(found.Regions, a.Searched), s.best(append(keys, a.Keys...))
	}
	found.More = len(keys) > maxMatches
	for _, key := range keys[:min(len(keys), maxMatches)] {
		found.Matches = append(found.Matches, Match{Table: key.Label(), KeyParts: key.Parts()})
	}
	return found, nil
}

// best keeps one more key than is shown, each once.
func (s Search) best(keys []keytable.Key) []keytable.Key {
	seen := map[keytable.Key]bool{}
	keys = slices.DeleteFunc(keys, func(key keytable.Key) bool {
		again := seen[key]
		seen[key] = true
		return again
	})
	partial := func(key keytable.Key) int {
		return len(slices.DeleteFunc(slices.Clone(s.Words), func(word string) bool { return slices.Contains(key.Parts(), word) }))
	}
	slices.SortStableFunc(keys, func(a, b keytable.Key) int { return cmp.Compare(partial(a), partial(b)) })
	return keys[:min(len(keys), maxMatches+1)]
}

func (r Reader) findHere(ctx context.Context, s Search) (a searchAnswer, err error) {
	if a.Keys, err = r.findByIndex(ctx, s); err != nil {
		return a, err
	}
	args := []any{int64(math.MaxInt64), s.Table, []byte("\x00" + keytable.LabelMark)}
	var holds, whole []string
	for i, word := range s.Words {
		args, holds = append(args, []byte(word)), append(holds, fmt.Sprintf("position($%d::bytea IN parts) > 0", i+4))
		whole = append(whole, fmt.Sprintf(`(position(nul || $%d::bytea || nul IN nul || parts || nul) > 0)::int`, i+4))
	}
	sql := fmt.Sprintf(`WITH batch AS MATERIALIZED (
			SELECT seq, table_id, key, substr(key, 1, position($3::bytea IN key || $3) - 1) AS parts FROM idemesh.ledger WHERE seq < $1 ORDER BY seq DESC LIMIT %d)
		SELECT count(*), coalesce(min(seq), 0), ARRAY(SELECT key FROM batch, decode('00', 'hex') nul
			WHERE %s AND ($2 = '' OR table_id = (SELECT id FROM idemesh.tables WHERE label = $2)) ORDER BY %s DESC, seq DESC LIMIT %d) FROM batch`,
		keysAtOnce, strings.Join(holds, " AND "), strings.Join(whole, " + "), maxMatches+1)
	for stopAt := time.Now().Add(s.For); ; {
		var looked, oldest int64
		var keys [][]byte
		if err := r.Store.Pool().QueryRow(ctx, sql, args...).Scan(&looked, &oldest, &keys); err != nil {
			return a, fmt.Errorf("search the ledger: %w", err)
		}
		for _, key := range keys {
			a.Keys = append(a.Keys, keytable.Key(key))
		}
		a.Keys, a.Looked, a.CutShort, args[0] = s.best(a.Keys), a.Looked+looked, looked == keysAtOnce, oldest
		if !a.CutShort || time.Now().After(stopAt) {
			return a, nil
		}
	}
}

// findByIndex takes the words as a whole key, and the last as a value of a compensation's key, or as its id.
func (r Reader) findByIndex(ctx context.Context, s Search) (keys []keytable.Key, _ error) {
	tables, err := r.Store.Tables(ctx)
	if err != nil {
		return nil, err
	}
	for _, t := range tables {
		if key, err := r.Store.CanonicalKey(ctx, t.Label(), s.Words); err == nil && cmp.Or(s.Table, t.Label()) == t.Label() {
			if records, err := r.Store.Fetch(ctx, key); err == nil && len(records[0].Versions()) > 0 {
				keys = append(keys, key)
			}
		}
	}
	last := len(s.Words) - 1
	items, err := compensation.NewQueue(r.Store.Pool()).Items(ctx, compensation.Filter{Table: s.Table, Key: s.Words[last], Limit: maxMatches + 1, Brief: true})
	for _, item := range items.Items {
		key := item.Joined()
		if !slices.ContainsFunc(s.Words[:last], func(word string) bool { return !strings.Contains(strings.Join(item.KeyParts, "\x00"), word) }) {
			keys = append(keys, key)
		}
	}
	return keys, err
}

package ledger

import (
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/keytable"
)

// Summary is what regions must agree on about a key, with hashes for values. It covers the
// executions that have neither ended nor expired, since each region forgets the others in its own time.
type Summary struct {
	Key keytable.Key `json:"key"`
	// Unrecorded is not 0 if the table has a write that the ledger lacks. It changes with each, and the rest is then empty.
	Unrecorded uint64 `json:"unrecorded,omitempty"`
	// Waiting is set while a merge is still to come, as behind a running handler.
	Waiting    bool   `json:"waiting,omitempty"`
	Executions int    `json:"executions,omitempty"`
	Stamps     uint64 `json:"stamps,omitempty"`
	// Shown is the execution that the table shows, and Columns its replicated values. NULL is 0.
	Shown   *crdt.ID          `json:"shown,omitempty"`
	Columns map[string]uint64 `json:"columns,omitempty"`
	// Outcome is that of the table's row itself. A trigger or a migration may have given it other values than Columns.
	Outcome uint64 `json:"outcome,omitempty"`
}

// Sum hashes the summary. A column that is NULL counts as none.
func (s Summary) Sum() uint64 {
	sum := hash(fmt.Appendf(nil, "%q %d %d %v %d", s.Key, s.Unrecorded, s.Stamps, s.Shown, s.Outcome))
	for name, value := range s.Columns {
		sum += hash([]byte(name)) * value
	}
	return sum
}

func hash(data []byte) uint64 {
	h := fnv.New64a()
	_, _ = h.Write(data) // It never fails.
	return h.Sum64()
}

// Summarize returns a summary of each key as of a time, in order.
func (s *Store) Summarize(ctx context.Context, keys []keytable.Key, now int64) (summaries []Summary, err error) {
	for len(keys) > 0 {
		count, err := s.fitting(ctx, keys)
		if err != nil {
			return nil, err
		}
		some, err := s.summarize(ctx, keys[:count], now)
		if err != nil {
			return nil, err
		}
		summaries, keys = append(summaries, some...), keys[count:]
	}
	return summaries, nil
}

// fitting returns how many of the keys have entries that fit in a batch, and at least one. A key with none may have a large row.
func (s *Store) fitting(ctx context.Context, keys []keytable.Key) (count int, err error) {
	err = s.pool.QueryRow(ctx, `SELECT count(*) FROM (
		SELECT n, sum(coalesce((SELECT octet_length(entry) FROM idemesh.ledger WHERE table_id = ANY (ARRAY(SELECT id FROM idemesh.tables)) AND key_hash = k.hash), 32768)) OVER (ORDER BY n) AS size
		FROM unnest($1::uuid[]) WITH ORDINALITY k (hash, n)) sized WHERE n = 1 OR size <= $2`, hashesOf(keys), batchBytes).Scan(&count)
	return count, err
}

func hashesOf(keys []keytable.Key) [][16]byte {
	hashes := make([][16]byte, len(keys))
	for i, key := range keys {
		hashes[i] = hashOf(key)
	}
	return hashes
}

// summarize halves the keys until one that the table cannot hold is alone. That one is missing.
func (s *Store) summarize(ctx context.Context, keys []keytable.Key, now int64) ([]Summary, error) {
	records, err := s.Fetch(ctx, keys...)
	switch {
	case !isBadValue(err) && !errors.Is(err, keytable.ErrBadKey):
		summaries := make([]Summary, len(records))
		for i, r := range records {
			summaries[i] = s.seen(r.Key.Label()).summaryOf(r, now)
		}
		return summaries, err
	case len(keys) == 1:
		return []Summary{{Key: keys[0]}}, nil
	}
	first, err := s.summarize(ctx, keys[:len(keys)/2], now)
	if err != nil {
		return nil, err
	}
	second, err := s.summarize(ctx, keys[len(keys)/2:], now)
	return append(first, second...), err
}

func (t *table) summaryOf(r Record, now int64) Summary {
	s := Summary{Key: r.Key, Waiting: r.waits && r.SetAside == ""}
	var stamps []byte
	for _, v := range t.rules.Executions(crdt.Input{Shown: r.Shown, Hidden: r.Hidden}) {
		switch {
		case v.Expiry <= now:
		case r.Ahead:
			s.Unrecorded = hash(fmt.Appendln(nil, t.rules.Region, r.Seq, r.xmin))
			return s
		case !v.Deleted:
			s.Executions++
			stamps = fmt.Appendln(stamps, v.ID(), v.State, v.Start, v.Stamp, v.Edit, v.Editor, v.Expiry, v.Floor)
			s.Stamps = hash(stamps)
		}
	}
	if r.Shown == nil || r.Shown.Expiry <= now {
		return s
	}
	s.Shown, s.Columns = new(r.Shown.ID()), map[string]uint64{}
	s.Outcome = hash(fmt.Appendln(nil, t.rules.Facts(r.row).State, t.rules.Read(r.row)))
	for i, name := range r.Shown.Row.Columns {
		switch value := r.Shown.Row.Values[i]; {
		case slices.Contains(t.Mapping.Local, name):
		case value == nil:
			s.Columns[name] = 0
		default:
			s.Columns[name] = hash(value)
		}
	}
	return s
}

// Range is the keys whose hashes are above After, and up to Until. Every region orders those alike.
type Range struct{ After, Until [16]byte }

// AllKeys is the whole ledger.
var AllKeys = Range{Until: [16]byte(slices.Repeat([]byte{0xff}, 16))}

// Holds reports whether a key is in the range.
func (r Range) Holds(key keytable.Key) bool {
	h := hashOf(key)
	return slices.Compare(h[:], r.After[:]) > 0 && slices.Compare(h[:], r.Until[:]) <= 0
}

// KeysIn returns a batch of a table's keys in the ledger, from the start of a range, and the part of the range that they are.
func (s *Store) KeysIn(ctx context.Context, label string, r Range) ([]keytable.Key, Range, error) {
	rows, _ := s.pool.Query(ctx, `SELECT key FROM idemesh.ledger WHERE table_id = (SELECT id FROM idemesh.tables WHERE label = $4) AND key_hash > $1 AND key_hash <= $2
		ORDER BY key_hash LIMIT $3`, r.After, r.Until, batchKeys, label)
	keys, err := pgx.CollectRows(rows, scanKey)
	if err != nil {
		return nil, r, err
	}
	count, err := s.fitting(ctx, keys)
	if count > 0 && (count < len(keys) || count == batchKeys) {
		r.Until = hashOf(keys[count-1])
	}
	return keys[:count], r, err
}

// Unlisted reads a batch of the table's rows, after a key or else from the start, and returns those that have no entry. next is nil at the end.
func (s *Store) Unlisted(ctx context.Context, label string, after *keytable.Key) (keys []keytable.Key, next *keytable.Key, err error) {
	t, err := s.table(ctx, label)
	if err != nil {
		return nil, nil, err
	}
	var from []byte
	if after != nil {
		from = append([]byte{}, *after...)
	}
	page, args := t.afterSQL(from, batchKeys)
	rows, _ := s.pool.Query(ctx, fmt.Sprintf("SELECT %s FROM (%s) t", t.KeyParts("t"), page), append([]any{db.ExactKeys}, args...)...)
	if keys, err = t.CollectKeys(rows); err != nil {
		return nil, nil, err
	}
	if len(keys) == batchKeys {
		next = new(keys[len(keys)-1])
	}
	rows, _ = s.pool.Query(ctx, `SELECT n FROM unnest($1::uuid[]) WITH ORDINALITY k (hash, n)
		WHERE NOT EXISTS (SELECT FROM idemesh.ledger WHERE table_id = ANY (ARRAY(SELECT id FROM idemesh.tables)) AND key_hash = k.hash OFFSET 0)`, hashesOf(keys))
	keys, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (keytable.Key, error) {
		n, err := pgx.RowTo[int](row)
		return keys[max(n, 1)-1], err
	})
	return keys, next, err
}

// Export returns the ledger's versions of as many of the keys as fit in a batch, and at least one.
func (s *Store) Export(ctx context.Context, keys []keytable.Key) ([]Incoming, error) {
	count, err := s.fitting(ctx, keys)
	if err != nil {
		return nil, err
	}
	rows, _ := s.pool.Query(ctx, `SELECT (SELECT entry FROM idemesh.ledger WHERE table_id = ANY (ARRAY(SELECT id FROM idemesh.tables)) AND key_hash = k.hash)
		FROM unnest($1::uuid[]) WITH ORDINALITY k (hash, n) ORDER BY n`, hashesOf(keys[:count]))
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (in Incoming, err error) {
		in.Key, keys = keys[0], keys[1:]
		data, err := pgx.RowTo[[]byte](row)
		if data != nil {
			in.Versions, err = DecodeVersions(in.Key, data)
		}
		return in, err
	})
}

// Repair merges what a region has exported, and has the writer look at each row that then differs from the ledger.
func (s *Store) Repair(ctx context.Context, from string, theirs []Incoming) error {
	keys, merges := make([]keytable.Key, len(theirs)), make([]request, len(theirs))
	for i, in := range theirs {
		t, err := s.table(ctx, in.Key.Label())
		if err != nil {
			return err
		}
		if err := CheckVersions(t.Table, in); err != nil {
			return err
		}
		keys[i], merges[i] = in.Key, request{kind: toMerge, key: in.Key, versions: in.Versions, reason: crdt.Reason(from)}
	}
	if err := s.ask(ctx, merges...); err != nil {
		return err
	}
	summaries, err := s.Summarize(ctx, keys, 0)
	if err != nil {
		return err
	}
	var looks []request
	for _, summary := range summaries {
		if summary.Unrecorded != 0 {
			looks = append(looks, request{kind: toLook, key: summary.Key})
		}
	}
	return s.ask(ctx, looks...)
}

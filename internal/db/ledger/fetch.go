package ledger

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/keytable"
)

// KeysPerRead is how many keys a caller should fetch at once.
const KeysPerRead = 1000

// Record is all that one region holds of a key.
type Record struct {
	Key keytable.Key `json:"key"`
	// Shown stands for the row in the table, and is nil exactly if there is none.
	Shown  *crdt.Version  `json:"shown,omitempty"`
	Hidden []crdt.Version `json:"hidden,omitempty"`

	// Ahead is set if the table has a write that the ledger lacks. The versions then forecast it, and must not leave the region.
	Ahead bool `json:"-"`
	// SetAside is why the table does not take the key's row, or empty.
	SetAside string `json:"-"`
	// Now is the database's clock at the read.
	Now int64 `json:"-"`
	// InDoubt is set while a run of this region that has lost its row may still report.
	InDoubt bool `json:"-"`
	// unwritten is set while the table has yet to take what a merge has decided.
	unwritten bool
	// Seq rises with each version that the key gains.
	Seq int64 `json:"-"`
	// Retired is the last completion among the versions that are left out since they are retired, or 0.
	Retired int64 `json:"-"`
	// undeleted is the entry's versions, if the forecast is that a result was deleted.
	undeleted []crdt.Version
	// waits is the entry's. row is the table's, and has xmin.
	waits bool
	row   crdt.Row
	xmin  string
}

// Versions returns the shown version and the hidden ones.
func (r Record) Versions() []crdt.Version {
	if r.Shown == nil {
		return r.Hidden
	}
	return append([]crdt.Version{*r.Shown}, r.Hidden...)
}

// Fetch returns one record for each key, in order. It goes by the table, and never waits for capture.
func (s *Store) Fetch(ctx context.Context, keys ...keytable.Key) ([]Record, error) {
	places := map[string][]int{}
	for i, key := range keys {
		places[key.Label()] = append(places[key.Label()], i)
	}
	records := make([]Record, len(keys))
	for label, places := range places {
		some := make([]keytable.Key, len(places))
		for i, place := range places {
			some[i] = keys[place]
		}
		found, err := s.fetchFrom(ctx, label, some)
		if err != nil {
			return nil, err
		}
		for i, place := range places {
			records[place] = found[i]
		}
	}
	return records, nil
}

func (s *Store) fetchFrom(ctx context.Context, label string, keys []keytable.Key) ([]Record, error) {
	t, err := s.table(ctx, label)
	for retried := false; err == nil; retried = true {
		var records []Record
		failure := db.Patiently(ctx, func() (err error) {
			records, err = s.fetch(ctx, t, keys)
			return err
		})
		// Postgres refuses a prepared statement once if a column has changed its type.
		if !errors.Is(failure, errTableChanged) && !keytable.InClass(failure, pgerrcode.UndefinedColumn, pgerrcode.FeatureNotSupported) {
			return records, failure
		}
		before := t
		if t, err = s.inspect(ctx, label); err == nil && retried && t.tag() == before.tag() {
			err = failure
		}
	}
	return nil, err
}

// The columns of fetchSQL. The row's own follow.
const (
	entryAt = iota
	seqAt
	refusalAt
	waitsAt
	unwrittenAt
	nowAt
	tagAt
	xminAt
	rowAt
)

// fetchSQL takes keyColumns, and then the keys' hashes.
func (t *table) fetchSQL() string {
	var arrays, parts []string
	for i := range t.Mapping.Key {
		arrays, parts = append(arrays, fmt.Sprintf("$%d::text[]", i+1)), append(parts, fmt.Sprint("part", i))
	}
	return fmt.Sprintf(`SELECT l.entry, l.seq, l.refusal, l.waits, l.stuck_since IS NOT NULL OR l.waits = 'commit' OR l.due = 0, %s, (SELECT %s), found.*
		FROM unnest(%s, $%d::uuid[]) WITH ORDINALITY k (%s, hash, n)
		LEFT JOIN LATERAL (SELECT * FROM idemesh.ledger WHERE table_id = %d AND key_hash = k.hash OFFSET 0) l ON true
		LEFT JOIN LATERAL (SELECT t.xmin, %s FROM %s t WHERE %s OFFSET 0) found ON true ORDER BY k.n`,
		keytable.NowSQL, t.tagSQL(), strings.Join(arrays, ", "), len(arrays)+1, strings.Join(parts, ", "), t.identity.TableID,
		keytable.QuoteAll("t", t.names), t.SQLName, t.KeyEquals("t", func(i int) string { return "k." + parts[i] }))
}

func (s *Store) fetch(ctx context.Context, t *table, keys []keytable.Key) ([]Record, error) {
	hashes := make([][16]byte, len(keys))
	for i, key := range keys {
		hashes[i] = hashOf(key)
		if len(key.Parts()) != len(t.Mapping.Key) {
			return nil, fmt.Errorf("%w: give one value for each of %q", keytable.ErrBadKey, t.Mapping.Key)
		}
	}
	formats := make(pgx.QueryResultFormats, rowAt+len(t.names))
	formats[entryAt] = pgx.BinaryFormatCode
	rows, _ := s.pool.Query(ctx, t.fetchSQL(), slices.Concat([]any{formats}, t.keyColumns(keys), []any{hashes})...)
	records, l := make([]Record, 0, len(keys)), t.layoutOf(t.names)
	records, err := pgx.AppendRows(records, rows, func(row pgx.CollectableRow) (Record, error) {
		key := keys[0]
		keys = keys[1:]
		return t.recordOf(key, row.RawValues(), l)
	})
	if err != nil {
		return nil, err
	}
	return records, s.doubtDeletions(ctx, t, records)
}

// doubtDeletions takes back the forecasts that a result was deleted, if rows may have left the table with no record.
// The scan puts such a result back, so its key is not free.
func (s *Store) doubtDeletions(ctx context.Context, t *table, records []Record) error {
	if !slices.ContainsFunc(records, func(r Record) bool { return r.undeleted != nil }) {
		return nil
	}
	now, err := readCatalog(ctx, s.pool, t)
	if err != nil {
		return err
	}
	var scanned bool
	if err := s.pool.QueryRow(ctx, "SELECT scan = 'done' AND shape = $1 FROM idemesh.tables WHERE id = $2", now.Shape, t.identity.TableID).Scan(&scanned); err != nil || scanned {
		return err
	}
	for i, r := range records {
		if r.undeleted != nil {
			records[i].Hidden, records[i].unwritten = r.undeleted, true
		}
	}
	return nil
}

func (t *table) recordOf(key keytable.Key, values [][]byte, l layout) (r Record, err error) {
	if string(values[tagAt]) != t.tag() {
		return r, errTableChanged
	}
	r = Record{Key: key, SetAside: string(values[refusalAt]), waits: values[waitsAt] != nil, xmin: string(values[xminAt])}
	r.unwritten = string(values[unwrittenAt]) == "t"
	r.Seq, _ = strconv.ParseInt(string(values[seqAt]), 10, 64) // NULL is 0.
	r.Now, _ = strconv.ParseInt(string(values[nowAt]), 10, 64)
	e := &crdt.Entry{}
	if values[entryAt] != nil {
		if e, err = t.decode(key, slices.Clone(values[entryAt])); err != nil {
			return r, fmt.Errorf("key %s: %w", key, err)
		}
	}
	var row crdt.Row
	if r.xmin != "" {
		row = l.row(values[rowAt:])
		if spelled, _ := t.KeyOf(row); spelled != key {
			return r, fmt.Errorf("%w: the table spells it %s", keytable.ErrBadKey, spelled)
		}
	}
	r.row, r.InDoubt, r.Retired = row, len(e.Doubts) > 0, e.Past.Floor
	if r.Ahead = !t.rules.Holds(e, row); r.Ahead {
		if was := e.Current().Shown; r.xmin == "" && was != nil && was.State == crdt.Completed && was.Expiry > r.Now {
			r.undeleted = e.All()
		}
		t.rules.Peek(e, row, r.Now)
	}
	shown := e.Current().Shown
	if shown != nil {
		r.Shown = &shown.Version
	}
	for _, v := range e.Versions {
		if v != shown {
			r.Hidden = append(r.Hidden, v.Version)
		}
	}
	return r, nil
}

// Captured returns a key's record once the ledger has all that was written before the call. It fails unless an agent leads.
func (s *Store) Captured(ctx context.Context, key keytable.Key) (Record, error) {
	ctx, cancel := context.WithTimeout(ctx, 2*db.QuickTimeout)
	defer cancel()
	// A row that is still ahead was written again, or has yet to be reached by a scan.
	for kind := toCapture; ; kind = toLook {
		if err := s.ask(ctx, request{kind: kind, key: key}); err != nil {
			return Record{}, err
		}
		records, err := s.Fetch(ctx, key)
		if err != nil {
			return Record{}, err
		}
		if !records[0].Ahead {
			return records[0], nil
		}
	}
}

// CapturedUntil returns the time of [CapturedUntilSQL]. A lease has ended only if it had by then: a later renewal may leave its row as it was.
func (s *Store) CapturedUntil(ctx context.Context) (until int64, err error) {
	err = s.pool.QueryRow(ctx, "SELECT "+CapturedUntilSQL).Scan(&until)
	return until, err
}

// Unchanged waits for capture, and returns the records that it has learned nothing new about.
// A write that leaves a row as it was, such as the key's next use, does not show as Ahead.
func (s *Store) Unchanged(ctx context.Context, records ...Record) ([]Record, error) {
	if len(records) == 0 {
		return nil, nil
	}
	keys := make([]keytable.Key, len(records))
	for i, r := range records {
		keys[i] = r.Key
	}
	if err := s.ask(ctx, request{kind: toCapture, key: keys[0]}); err != nil {
		return nil, err
	}
	now, err := s.Fetch(ctx, keys...)
	var same []Record
	for i, r := range now {
		if !r.Ahead && r.Seq == records[i].Seq {
			same = append(same, records[i])
		}
	}
	return same, err
}

// Find calls each with the records of the table's rows that meet a condition on t, some at a time. It stops after limit rows.
func (s *Store) Find(ctx context.Context, t *keytable.Table, condition string, limit int, each func([]Record) error) (found int, err error) {
	rows, _ := s.pool.Query(ctx, fmt.Sprintf("SELECT %s FROM %s t WHERE %s LIMIT %d", t.KeyParts("t"), t.SQLName, condition, limit), db.ExactKeys)
	keys, err := t.CollectKeys(rows)
	if err != nil {
		return 0, err
	}
	for some := range slices.Chunk(keys, KeysPerRead/2) {
		records, err := s.Fetch(ctx, some...)
		if err == nil {
			err = each(records)
		}
		if err != nil {
			return 0, err
		}
	}
	return len(keys), nil
}

// Delete deletes the records' rows, as the application would, and returns how many. It passes over those that are locked, or were written since.
func (s *Store) Delete(ctx context.Context, records ...Record) (int64, error) {
	return s.change(ctx, "DELETE FROM ", "", records)
}

// Update is Delete for an assignment.
func (s *Store) Update(ctx context.Context, set string, records ...Record) (int64, error) {
	return s.change(ctx, "UPDATE ", "SET "+set, records)
}

func (s *Store) change(ctx context.Context, verb, set string, records []Record) (changed int64, err error) {
	var batch pgx.Batch
	for _, r := range records {
		t := s.Table(r.Key.Label())
		match := t.KeyMatch("t", "$1::text[]") + " AND t.xmin::text = $2"
		batch.Queue(fmt.Sprintf("%s%s t %s WHERE %s AND EXISTS (SELECT FROM %[2]s t WHERE %[4]s FOR UPDATE SKIP LOCKED) RETURNING true", verb, t.SQLName, set, match), r.Key.Parts(), r.xmin).
			Query(func(rows pgx.Rows) error {
				for rows.Next() {
					changed++
				}
				return rows.Err()
			})
	}
	if err := s.pool.SendBatch(ctx, &batch).Close(); err != nil {
		return 0, err
	}
	return changed, nil
}

package ledger

import (
	"bytes"
	"context"
	"crypto/sha256"
	_ "embed"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

var (
	//go:embed load.sql
	loadSQL string
	//go:embed save.sql
	saveSQL string
)

// awaited is what a key waits for: the values of idemesh.ledger.waits.
type awaited string

const (
	forNothing awaited = ""
	forCommit  awaited = "commit"
	forLook    awaited = "look"
	forMerge   awaited = "merge"
)

// index is the columns of idemesh.ledger by which entries are found. A zero is NULL.
type index struct {
	seq              int64
	waits            awaited
	due, forget      int64
	rowID, nextRowID int64
	stuckSince       int64
	refusal          string
}

// record is one key during a step.
type record struct {
	Outcome
	*crdt.Entry
	index
	table *followed
	hash  [16]byte
	// gained is set if the step has added a version.
	gained bool
	// resultChanged is set if it has seen a result change, or leave the table.
	resultChanged bool
	// stored and storedIndex are what the ledger holds. stored is nil if it has no such key.
	stored      []byte
	storedIndex index
	// recalled has the seq of each version that the step has taken back from idemesh.retired.
	recalled map[*crdt.Known]int64
	// hadPast is set if the key may have rows in idemesh.retired.
	hadPast bool
}

func hashOf(key keytable.Key) [16]byte {
	sum := sha256.Sum256([]byte(key))
	return [16]byte(sum[:16])
}

// load reads the entries of as many of the keys as fit in a batch, and at least the first few. It returns how many.
func (s *step) load(ctx context.Context, keys []keytable.Key, least int) (int, error) {
	return s.loadAfter(ctx, &pgx.Batch{}, keys, least)
}

// loadAfter is load in one round trip with some statements.
func (s *step) loadAfter(ctx context.Context, batch *pgx.Batch, keys []keytable.Key, least int) (int, error) {
	records, tables, hashes := make([]*record, len(keys)), make([]int16, len(keys)), hashesOf(keys)
	for i, key := range keys {
		t := s.tableOf(key)
		if t == nil {
			return 0, fmt.Errorf("key %s: %w", key, ErrNoTable)
		}
		records[i], tables[i] = &record{Outcome: Outcome{Key: key}, Entry: &crdt.Entry{}, table: t, hash: hashes[i]}, t.identity.TableID
	}
	var n int
	var found index
	var data []byte
	take := func() (err error) {
		if data == nil {
			records = records[:min(n-1, len(records))]
			return nil
		}
		r := records[n-1]
		r.index, r.storedIndex, r.stored = found, found, data
		if r.Entry, err = r.table.decode(r.Key, data); err != nil {
			return fmt.Errorf("key %s: %w", r.Key, err)
		}
		r.hadPast = r.Past != crdt.Past{}
		return nil
	}
	batch.Queue(loadSQL, pgx.StrictNamedArgs{"tables": tables, "hashes": hashes, "bytes": batchBytes, "least": least}).Query(func(rows pgx.Rows) error {
		_, err := pgx.ForEachRow(rows, []any{&n, &found.seq, &found.waits, &found.due, &found.forget, &found.rowID, &found.nextRowID, &found.stuckSince, &found.refusal, &data}, take)
		return err
	})
	if err := s.conn.SendBatch(ctx, batch).Close(); err != nil {
		return 0, fmt.Errorf("read the ledger: %w", err)
	}
	for _, r := range records {
		s.records[r.Key] = r
	}
	s.order = records
	return len(records), nil
}

// recall gives an entry the retired versions that its merge needs.
func (s *step) recall(ctx context.Context, r *record, incoming []crdt.Version) error {
	since, needed := r.Needs(incoming)
	if !needed {
		return nil
	}
	const from = " FROM idemesh.retired WHERE table_id = $1 AND key_hash = $2 AND edit >= $3"
	rows, _ := s.conn.Query(ctx, "SELECT seq, entry"+from, r.table.identity.TableID, r.hash, since)
	var versions []*crdt.Known
	var seq int64
	var data []byte
	r.recalled = map[*crdt.Known]int64{}
	_, err := pgx.ForEachRow(rows, []any{&seq, &data}, func() error {
		retired, err := r.table.decode(r.Key, data)
		if err == nil {
			versions, r.recalled[retired.Versions[0]] = append(versions, retired.Versions[0]), seq
		}
		return err
	})
	r.Recall(since, versions)
	s.batch.Queue("DELETE"+from, r.table.identity.TableID, r.hash, since)
	return err
}

func (s *step) retire(r *record, versions []*crdt.Known) {
	// A version that only goes back is no news. Two peers would otherwise send it to and fro for ever.
	r.gained = r.gained || slices.ContainsFunc(r.Versions, func(v *crdt.Known) bool { return r.recalled[v] != 0 })
	for _, v := range versions {
		seq := r.recalled[v]
		if seq == 0 {
			seq, r.gained = s.nextSeq(), true
		}
		s.batch.Queue("INSERT INTO idemesh.retired (table_id, key_hash, edit, seq, entry) VALUES ($1, $2, $3, $4, $5)",
			r.table.identity.TableID, r.hash, v.Edit, seq, encodeEntry(r.Key, &crdt.Entry{Versions: []*crdt.Known{v}}))
	}
}

func (s *step) nextSeq() int64 {
	s.at.seq++
	return s.at.seq
}

// saveEntries queues the entries that have changed.
func (s *step) saveEntries() {
	var saved struct {
		tables                                  []int16
		hashes                                  [][16]byte
		keys, entries                           [][]byte
		waits, refusals                         []string
		expiries, stuckSince                    []int64
		seqs, dues, forgets, rowIDs, nextRowIDs []int64
	}
	emptied := map[int16][][16]byte{}
	for _, r := range s.order {
		id := r.table.identity.TableID
		if r.hadPast && r.Past == (crdt.Past{}) {
			s.batch.Queue("DELETE FROM idemesh.retired WHERE table_id = $1 AND key_hash = $2", id, r.hash)
		}
		if r.Empty() && r.waits == forNothing {
			if r.stored != nil {
				emptied[id] = append(emptied[id], r.hash)
			}
			continue
		}
		if r.gained {
			r.seq = s.nextSeq()
		}
		if r.rowID, r.nextRowID = r.table.rowID(r.Table.Stored), r.table.rowID(r.Current().Stored); r.nextRowID == r.rowID {
			r.nextRowID = 0
		}
		if entry := encodeEntry(r.Key, r.Entry); r.index != r.storedIndex || !bytes.Equal(entry, r.stored) {
			saved.tables = append(saved.tables, id)
			saved.hashes, saved.keys, saved.entries = append(saved.hashes, r.hash), append(saved.keys, []byte(r.Key)), append(saved.entries, entry)
			saved.seqs, saved.waits, saved.dues = append(saved.seqs, r.seq), append(saved.waits, string(r.waits)), append(saved.dues, r.due)
			saved.forgets, saved.rowIDs, saved.nextRowIDs = append(saved.forgets, r.forget), append(saved.rowIDs, r.rowID), append(saved.nextRowIDs, r.nextRowID)
			var expiry int64
			if shown := r.Current().Shown; shown != nil {
				expiry = shown.Expiry
			}
			saved.expiries, saved.stuckSince, saved.refusals = append(saved.expiries, expiry), append(saved.stuckSince, r.stuckSince), append(saved.refusals, r.refusal)
		}
	}
	for id, hashes := range emptied {
		// OFFSET 0 fixes the plan, as in load.sql.
		s.batch.Queue(`DELETE FROM idemesh.ledger WHERE ctid = ANY (ARRAY(
			SELECT l.ctid FROM unnest($2::uuid[]) hash, LATERAL (SELECT ctid FROM idemesh.ledger WHERE table_id = $1 AND key_hash = hash OFFSET 0) l))`, id, hashes)
	}
	if len(saved.hashes) > 0 {
		s.batch.Queue(saveSQL, pgx.StrictNamedArgs{
			"tables": saved.tables, "hashes": saved.hashes, "keys": saved.keys, "seqs": saved.seqs, "waits": saved.waits, "dues": saved.dues,
			"forgets": saved.forgets, "row_ids": saved.rowIDs, "next_row_ids": saved.nextRowIDs, "entries": saved.entries,
			"expiries": saved.expiries, "stuck_since": saved.stuckSince, "refusals": saved.refusals,
		})
	}
}

// keysWhere returns the keys of some entries. The table's id is $1.
func (w *Writer) keysWhere(ctx context.Context, t *followed, condition string, args ...any) ([]keytable.Key, error) {
	rows, _ := w.conn.Query(ctx, fmt.Sprintf("SELECT key FROM idemesh.ledger WHERE table_id = $1 AND %s LIMIT %d", condition, batchKeys), append([]any{t.identity.TableID}, args...)...)
	return pgx.CollectRows(rows, scanKey)
}

func scanKey(row pgx.CollectableRow) (keytable.Key, error) {
	key, err := pgx.RowTo[[]byte](row)
	return keytable.Key(key), err
}

// Entry returns what the ledger holds of a key, retired versions aside.
func (w *Writer) Entry(ctx context.Context, key keytable.Key) (*crdt.Entry, error) {
	s := w.newStep()
	if _, err := s.load(ctx, []keytable.Key{key}, 1); err != nil {
		return nil, err
	}
	return s.records[key].Entry, nil
}

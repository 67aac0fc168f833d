package ledger

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
)

// requestKind is what another process asks of the writer. Each is served behind the writes that came before it, and is safe to repeat.
type requestKind string

const (
	// toCapture asks for no more than that.
	toCapture requestKind = "capture"
	// toLook compares the key's row with the ledger.
	toLook requestKind = "look"
	// toMerge merges its versions, and toJudge none. Its reason may name the region that they were read from.
	toMerge requestKind = "merge"
	toJudge requestKind = "judge"
	// toNoteReplay has a replay of a result that capture had not read.
	toNoteReplay requestKind = "replay"
	// toDoubt holds an item for the pending run that has its token, or else for the one that the table shows.
	toDoubt requestKind = "doubt"
	// toNoteLate judges the key, and gives that item its run's outcome.
	toNoteLate requestKind = "late"
	toRelease  requestKind = "release"
)

// request is a row of idemesh.requests.
type request struct {
	id       int64
	kind     requestKind
	key      keytable.Key
	versions []crdt.Version
	reason   crdt.Reason
	ifSeq    *int64
	token    string
	answer   []byte
}

// requestLockSQL is "idemesh" and 3, as an advisory lock. A request holds it until it is visible, which can be after capture has read it.
const requestLockSQL = "x'6964656d65736803'::bigint"

// submitSQL queues nothing twice about one claim, however often it is retried while no agent leads.
const submitSQL = `INSERT INTO idemesh.requests (place, key_hash, key, kind, reason, if_seq, versions, token, answer)
	SELECT (pg_current_wal_insert_lsn() - '0/0')::bigint + (SELECT shift FROM idemesh.capture), r.*
	FROM pg_advisory_xact_lock_shared(` + requestLockSQL + `), unnest($1::uuid[], $2::bytea[], $3::text[], $4::text[], $5::bigint[], $6::bytea[], $7::text[], $8::bytea[])
		r (key_hash, key, kind, reason, if_seq, versions, token, answer)
	WHERE r.token = '' OR NOT EXISTS (SELECT FROM idemesh.requests q WHERE (q.key_hash, q.kind, q.token) = (r.key_hash, r.kind, r.token))
	RETURNING id`

// submit queues requests, and returns their ids.
func (s *Store) submit(ctx context.Context, requests ...request) ([]int64, error) {
	var hashes [][16]byte
	var keys, versions, answers [][]byte
	var kinds, reasons, tokens []string
	var seqs []*int64
	for _, r := range requests {
		hashes, keys, versions = append(hashes, hashOf(r.key)), append(keys, []byte(r.key)), append(versions, EncodeVersions(r.key, r.versions))
		kinds, reasons, seqs = append(kinds, string(r.kind)), append(reasons, string(r.reason)), append(seqs, r.ifSeq)
		tokens, answers = append(tokens, r.token), append(answers, r.answer)
	}
	var ids []int64
	err := db.Patiently(ctx, func() (err error) {
		rows, _ := s.pool.Query(ctx, submitSQL, hashes, keys, kinds, reasons, seqs, versions, tokens, answers)
		ids, err = pgx.CollectRows(rows, pgx.RowTo[int64])
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("queue a request to the leading agent: %w", err)
	}
	return ids, nil
}

// ErrNotServed means that a request is still queued. It will be served when an agent gets to it.
var ErrNotServed = errors.New("no agent of this region leads, or it is far behind the table; see `idemesh status`")

// ask queues requests, and waits until they have been served.
func (s *Store) ask(ctx context.Context, requests ...request) error {
	if len(requests) == 0 {
		return nil
	}
	ids, err := s.submit(ctx, requests...)
	waiting, cancel := context.WithTimeout(ctx, db.QuickTimeout)
	defer cancel()
	for pause, queued := time.Millisecond, true; err == nil && queued; pause = min(2*pause, 25*time.Millisecond) {
		if !loop.Sleep(waiting, pause) {
			return ErrNotServed
		}
		err = db.Patiently(ctx, func() error {
			return s.pool.QueryRow(ctx, "SELECT EXISTS (SELECT FROM idemesh.requests WHERE id = ANY ($1))", ids).Scan(&queued)
		})
	}
	return err
}

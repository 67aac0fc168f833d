package ledger

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db/verdicts"
	"github.com/idemesh/idemesh/internal/keytable"
)

const readRequestsSQL = `SELECT id, kind, key, reason, if_seq, versions, token, answer FROM (
		SELECT *, coalesce(sum(octet_length(versions) + coalesce(octet_length(answer), 0)) OVER (ORDER BY id ROWS UNBOUNDED PRECEDING EXCLUDE CURRENT ROW), 0) AS before
		FROM (SELECT * FROM idemesh.requests WHERE place <= $1 ORDER BY id LIMIT $2) first) sized
	WHERE before < $3 ORDER BY id`

// serveRequests serves all that capture has passed.
func (w *Writer) serveRequests(ctx context.Context) error {
	if !w.requested {
		return nil
	}
	if _, err := w.conn.Exec(ctx, "SELECT pg_advisory_xact_lock("+requestLockSQL+")"); err != nil {
		return err
	}
	for {
		rows, _ := w.conn.Query(ctx, readRequestsSQL, w.at.Commit, batchKeys, batchBytes)
		requests, err := pgx.CollectRows(rows, scanRequest)
		if err != nil {
			return fmt.Errorf("read idemesh.requests: %w", err)
		}
		if len(requests) == 0 {
			w.requested, w.served = false, w.at
			w.options.Committed(Commit{})
			return nil
		}
		if err := w.voidStrays(ctx, requests); err != nil {
			return err
		}
		if err := w.serve(ctx, requests); err != nil {
			return err
		}
	}
}

// voidStrays leaves nothing to do for the requests about a table that has been removed.
func (w *Writer) voidStrays(ctx context.Context, requests []request) (err error) {
	checked := false
	for i, r := range requests {
		if w.tableOf(r.key) != nil {
			continue
		}
		requests[i].kind, requests[i].ifSeq = toCapture, nil
		if !checked {
			checked, err = true, w.checkTables(ctx) // It may have been added instead.
		}
	}
	return err
}

func scanRequest(row pgx.CollectableRow) (r request, err error) {
	var key, versions []byte
	if err := row.Scan(&r.id, &r.kind, &key, &r.reason, &r.ifSeq, &versions, &r.token, &r.answer); err != nil {
		return r, err
	}
	r.key = keytable.Key(key)
	r.versions, err = DecodeVersions(r.key, versions)
	return r, err
}

// serve serves some of the requests, at least one.
func (w *Writer) serve(ctx context.Context, requests []request) error {
	// Requests that depend on an entry take one step for all their keys. A key's next one waits until that is committed.
	var keys []keytable.Key
	listed := map[keytable.Key]bool{}
	for i, r := range requests {
		if r.needsEntry() && listed[r.key] {
			requests = requests[:i]
			break
		} else if r.needsEntry() {
			keys, listed[r.key] = append(keys, r.key), true
		}
	}
	s := w.newStep()
	if len(keys) > 0 {
		if _, err := s.load(ctx, keys, 1); err != nil {
			return err
		}
	}
	var incoming []Incoming
	var ids []int64
	from := map[keytable.Key]string{}
	for _, r := range requests {
		if r.needsEntry() && s.records[r.key] == nil {
			break
		}
		if region, merged := from[r.key]; merged && region != string(r.reason) {
			break // One merge of a key has one source.
		}
		versions, merges := s.serveOne(r, s.records[r.key])
		ids = append(ids, r.id)
		if merges {
			incoming, from[r.key] = append(incoming, Incoming{Key: r.key, Versions: versions}), string(r.reason)
		}
	}
	if len(incoming) > 0 {
		if len(keys) > 0 {
			if err := s.commit(ctx); err != nil {
				return err
			}
		}
		if err := w.mergeFrom(ctx, incoming, from); err != nil {
			return err
		}
		s = w.newStep()
	}
	for _, r := range requests[:len(ids)] {
		if r.kind == toNoteLate {
			verdicts.QueueLateAnswer(&s.batch, r.key, r.token, r.answer)
		}
	}
	s.batch.Queue("DELETE FROM idemesh.requests WHERE id = ANY ($1)", ids)
	return s.commit(ctx)
}

func (r request) needsEntry() bool {
	return r.ifSeq != nil || !slices.Contains([]requestKind{toCapture, toMerge, toJudge, toNoteLate}, r.kind)
}

// serveOne reports whether the key must then be merged, and with which versions.
func (s *step) serveOne(asked request, r *record) (versions []crdt.Version, merges bool) {
	if asked.ifSeq != nil && *asked.ifSeq != r.seq {
		return nil, false
	}
	switch asked.kind {
	case toMerge, toJudge, toNoteLate:
		return asked.versions, true
	case toNoteReplay:
		replay, found := r.table.rules.Replayed(r.Entry, asked.versions[0])
		return []crdt.Version{replay}, found
	case toRelease:
		r.note(r.table.rules.Release(r.Entry, s.at.progress(r.table)))
		return nil, true
	case toLook:
		if r.waits != forCommit {
			r.waits, r.due = forLook, 0
		}
	case toDoubt:
		if run := s.lostRun(r, asked.token); run != nil && run.State == crdt.Pending {
			item := crdt.Compensation{Kind: crdt.InDoubt, Reason: asked.reason, Loser: run}
			r.Verdicts = &crdt.Result{Owed: []crdt.Compensation{item}, LastExpiry: run.Expiry}
			if asked.reason == crdt.LeaseExpired && !run.Deleted {
				r.Doubt(item.Item())
			}
		}
	case toCapture:
	}
	return nil, false
}

// lostRun returns the execution that a toDoubt is about, or nil. One that a merge has hidden gets its item from that merge, if that knew of it.
func (s *step) lostRun(r *record, token string) *crdt.Version {
	shown := r.Current().Shown
	for _, v := range r.table.rules.Executions(crdt.Input{Hidden: r.All()}) {
		mark, _ := v.Row.Get(keytable.IfLostColumn)
		isShown := shown != nil && shown.ID() == v.ID()
		overtaken := r.Table.Overtaken && r.Table.Shown.ID() == v.ID()
		if token == "" && isShown || slices.Contains(strings.Fields(string(mark)), token) && (isShown || v.Deleted || overtaken) {
			return v
		}
	}
	return nil
}

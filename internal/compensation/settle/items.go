package settle

import (
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/compensation/provider"
	"github.com/idemesh/idemesh/internal/db/itemstate"
	"github.com/idemesh/idemesh/internal/db/verdicts"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
)

// item is what a settlement needs of one of its key's items.
type item struct {
	ID     string
	State  compensation.State
	Reason crdt.Reason
	// Effect is empty for the item of an execution. Names is what its receiver would undo, if that is known.
	Effect, Names string
	DecidedBy     string
	Attempts      int
	InFlight      bool
	Manual        bool
}

func (i item) open() bool { return i.State != compensation.Done && i.State != compensation.Dismissed }

func (i item) byPerson() bool { return i.DecidedBy != "" && i.DecidedBy != "provider" }

// repeats reports an execution's item that the gate keeps back, since its effect has an item of its own.
func (i item) repeats(items []item) bool {
	return i.open() && i.Effect == "" && i.Names != "" && slices.ContainsFunc(items, func(own item) bool {
		return own.Effect == i.Names && (own.State != compensation.Dismissed || own.Attempts > 0)
	})
}

const readItemsSQL = `SELECT id, state, reason, coalesce(effect ->> 'id', ''), coalesce(idemesh.effect_of(key_parts, effect, loser) ->> 'id', ''),
		coalesce(decided_by, ''), attempts, leased_until > clock_timestamp(), manual
	FROM idemesh.compensations WHERE key_parts = $1 ORDER BY seq`

func (q *inquiry) readItems(ctx context.Context, db keytable.Querier, locking string) ([]item, error) {
	rows, _ := db.Query(ctx, readItemsSQL+locking, q.key.Stored())
	return pgx.CollectRows(rows, pgx.RowToStructByPos[item])
}

// apply has the ledger record the findings first, so that no item exists of which the other regions will not hear.
func (q *inquiry) apply(ctx context.Context, s crdt.Settlement, items []item) error {
	var records []crdt.Version
	for _, f := range s.Findings {
		next, owed := q.next(f, items)
		undo := owed && next.State == compensation.Queued && !f.Intended
		if undo || next.Manual != f.Manual || !f.Recorded {
			f.Manual = next.Manual
			records = append(records, f.Record(q.Config.Region, undo, q.record.Now, q.Store.KeyRow(q.key)))
		}
	}
	if len(records) > 0 {
		if unchanged, err := q.Store.Note(ctx, q.record, records); err != nil || !unchanged {
			return err
		}
	}
	freed, err := q.free(ctx, s)
	if err != nil {
		return err
	}
	return pgx.BeginFunc(ctx, q.Pool, func(tx pgx.Tx) error {
		// Merges wait for this transaction, so it waits for nothing else.
		if _, err := tx.Exec(ctx, "SET LOCAL idle_in_transaction_session_timeout = '2s'; "+verdicts.TakeTurn+"; SET LOCAL lock_timeout = '20ms'"); err != nil {
			return err
		}
		if items, err = q.readItems(ctx, tx, " FOR NO KEY UPDATE"); err != nil {
			return fmt.Errorf("lock the key's items: %w", err)
		}
		var current bool
		err := tx.QueryRow(ctx, "SELECT coalesce((SELECT seq FROM idemesh.ledger WHERE table_id = idemesh.table_id($1) AND key_hash = idemesh.key_hash($1)), 0) = $2",
			q.key.Stored(), q.seq).Scan(&current)
		if err != nil {
			return err
		}
		var batch pgx.Batch
		q.queueAnswer(&batch)
		q.storeFindings(&batch, s, items, current)
		// A key that has changed is asked about again. Until then its items stay open.
		if current || freed {
			q.closeSettled(&batch, s, items, freed)
			batch.Queue(settledSQL, q.key.Stored(), q.settings.SettleAfter, q.wakes)
		}
		return tx.SendBatch(ctx, &batch).Close()
	})
}

// settledSQL looks again now and then at a key with a held item, since somebody may undo the effect by hand.
const settledSQL = `UPDATE idemesh.inquiries SET waiting_for = '', failure = '', forgotten = NULL, settled_at = clock_timestamp(),
	since = least(since, (SELECT (date_part('epoch', min((effect ->> 'created')::timestamptz)) * 1000000)::bigint - 1 FROM idemesh.compensations WHERE key_parts = $1)),
	due = (SELECT clock_timestamp() + least(greatest(clock_timestamp() - max(created_at), $2::interval), interval '6 hours')
	       FROM idemesh.compensations WHERE key_parts = $1 AND state IN ('held', 'dead') HAVING count(*) > 0)` + ofKey + " AND wakes = $3"

func (q *inquiry) listed(id string) *provider.Effect {
	if at := slices.IndexFunc(q.answer, func(e provider.Effect) bool { return e.ID == id }); at >= 0 {
		return &q.answer[at]
	}
	return nil
}

func find(items []item, id string) (item, bool) {
	at := slices.IndexFunc(items, func(i item) bool { return i.ID == id })
	if at < 0 {
		return item{ID: id}, false
	}
	return items[at], true
}

// next returns a finding's item as it should be, and false if this region has none to write.
func (q *inquiry) next(f crdt.Finding, items []item) (next item, owed bool) {
	next, exists := find(items, verdicts.EffectID(q.key, f.Effect.ID))
	// The ledger keeps this mark, since a restore or a removal can lose the item.
	dismissed := next.State == compensation.Dismissed && next.byPerson()
	next.Manual = next.Manual || f.Manual || dismissed
	if f.Owner != q.Config.Region || next.State == compensation.Done || dismissed || next.InFlight {
		return next, false
	}
	next.Manual = next.Manual || q.Config.Compensation.Observe
	ofRun := func(i item) bool {
		return slices.ContainsFunc(f.RunItems(), func(id crdt.ItemID) bool { return i.ID == verdicts.ID(q.key, id) })
	}
	for _, run := range items {
		switch same, decided := run.Names == f.Effect.ID, run.Attempts > 0 || run.byPerson(); {
		case run.Effect != "" || !same && !ofRun(run):
		case same && decided && !exists:
			next.Manual = true
			return next, false // The execution's item answers for this very effect.
		case run.Manual, decided && !run.repeats(items):
			next.Manual = true
		}
	}
	approved := next.open() && next.byPerson() && (next.Reason == f.Reason || f.Reason == crdt.Proven)
	switch {
	case approved:
	case f.Reason != crdt.Proven || next.Manual:
		next.State, next.DecidedBy = compensation.Held, ""
	case next.State != compensation.Dead:
		next.State, next.DecidedBy = compensation.Queued, ""
	}
	next.Reason = f.Reason
	return next, true
}

// storeFindings proves an item only if the ledger, with the intent to undo it, is as every region has heard it.
func (q *inquiry) storeFindings(batch *pgx.Batch, s crdt.Settlement, items []item, current bool) {
	t := q.Store.Table(q.key.Label())
	keepUntil := q.record.Now
	for _, v := range q.Versions {
		keepUntil = max(keepUntil, v.Expiry)
	}
	for _, f := range s.Findings {
		next, owed := q.next(f, items)
		if !owed {
			continue
		}
		var provenSeq *int64
		if current && f.Intended {
			provenSeq = &q.seq
		}
		// A receiver that goes by the loser's row must not find another effect there.
		loser := &crdt.Version{Origin: q.Config.Region, Row: q.Store.KeyRow(q.key)}
		if f.Run != nil && (f.Named || t.Outcome(f.Run.Row).Effect == "") {
			loser = f.Run
		}
		var standing *provider.Effect
		if f.Standing != nil {
			standing = q.listed(f.Standing.ID)
		}
		batch.Queue(itemstate.StoreFinding, pgx.StrictNamedArgs{
			"id": next.ID, "kind": f.Kind, "reason": next.Reason, "state": next.State, "decided_by": next.DecidedBy, "manual": next.Manual,
			"key": t.KeyJSON(q.key), "key_parts": q.key.Stored(), "loser": verdicts.Side(t, loser), "winner": verdicts.Side(t, f.Winner),
			"keep_until": keepUntil, "effect": q.listed(f.Effect.ID), "standing": standing, "proven_seq": provenSeq,
		})
	}
}

// closeSettled closes the open items that the answer leaves nothing to do for.
func (q *inquiry) closeSettled(batch *pgx.Batch, s crdt.Settlement, items []item, freed bool) {
	covered := map[string]bool{}
	for _, id := range q.rules.RunItems(q.Versions) {
		covered[verdicts.ID(q.key, id)] = true
	}
	for _, i := range items {
		to, cause := compensation.Dismissed, ""
		switch {
		case !i.open() || i.InFlight:
		case i.Effect != "":
			to, cause = q.effectSettled(s, i)
		case i.State == compensation.Queued && i.repeats(items):
			cause = "its effect has an item of its own"
		// The answer says nothing of an execution that the ledger has forgotten.
		case i.State == compensation.Held && (covered[i.ID] || i.Reason == crdt.RowLost):
			cause = q.runSettled(s, i, freed)
		}
		if cause != "" {
			batch.Queue(itemstate.Close, pgx.StrictNamedArgs{"id": i.ID, "from": i.State, "to": to, "cause": cause, "effect": q.listed(i.Effect)})
		}
	}
}

func (q *inquiry) effectSettled(s crdt.Settlement, i item) (to compensation.State, cause string) {
	at := slices.IndexFunc(s.Findings, func(f crdt.Finding) bool { return f.Effect.ID == i.Effect })
	switch listed := q.listed(i.Effect); {
	case listed == nil:
		return "", ""
	case listed.State == crdt.EffectUndone && i.Attempts > 0:
		return compensation.Done, "the effect is undone"
	case listed.State != crdt.EffectSucceeded:
		return compensation.Dismissed, "the effect is " + string(listed.State)
	case at < 0:
		return compensation.Dismissed, "the effect stands"
	case s.Findings[at].Owner != q.Config.Region:
		return compensation.Dismissed, "region " + s.Findings[at].Owner + " has the effect's item"
	}
	return "", ""
}

func (q *inquiry) runSettled(s crdt.Settlement, i item, freed bool) (cause string) {
	switch {
	case freed:
		return "the key had no effect, and is free again"
	case i.Reason == crdt.Declined && s.Paid: // The client was told that it has not paid.
		return ""
	case i.Attempts > 0 && slices.ContainsFunc(s.Findings, func(f crdt.Finding) bool { return f.Effect.ID == i.Names }): // It stays the effect's only item.
		return ""
	case q.refusesRetries() && !slices.ContainsFunc(s.Findings, func(f crdt.Finding) bool { return f.Run != nil && f.Run.ID() == q.record.Shown.ID() }):
		return ""
	case len(s.Findings) > 0:
		return "each effect that does not stand has an item of its own"
	case i.Reason == crdt.RowLost && !s.Paid:
		return ""
	case s.Paid:
		return "only the effect that stands has succeeded"
	}
	return "no effect has succeeded"
}

// refusesRetries reports a run of this region that idemesh enforces, and that has no answer. Its item keeps the key from expiring.
func (q *inquiry) refusesRetries() bool {
	row := q.record.Shown
	if row == nil || row.State != crdt.Pending || row.Origin != q.Config.Region {
		return false
	}
	mark, _ := row.Row.Get(keytable.IfLostColumn)
	return mark != nil
}

// free deletes the row of such a run if it had no effect. A quorum's grant is never freed without a person.
func (q *inquiry) free(ctx context.Context, s crdt.Settlement) (freed bool, err error) {
	if !q.settings.FreeKeys || q.Config.Compensation.Observe || s.Paid || !q.refusesRetries() {
		return false, nil
	}
	if grants, err := quorum.ReadGrants(ctx, q.Pool, q.key); err != nil || len(grants) > 0 {
		return false, err
	}
	deleted, err := q.Store.Delete(ctx, q.record)
	return deleted > 0, err
}

package settle

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/compensation/provider"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
)

// What a key can wait for, beside the waits of package crdt.
const (
	waitsForPeers    crdt.Wait = "peers"
	waitsForProvider crdt.Wait = "provider"
	waitsForAgent    crdt.Wait = "merge"
)

var waits = []crdt.Wait{waitsForPeers, waitsForProvider, waitsForAgent, crdt.WaitsForRun, crdt.WaitsForEffect, crdt.WaitsForListing}

// inquiry is one round for one key: a row of idemesh.inquiries, and what is found out.
type inquiry struct {
	*Service
	crdt.Inquiry
	key        keytable.Key
	wakes, seq int64
	since      *int64
	// lateWrite is the last sign of life of a run that has lost its row, or 0.
	lateWrite int64
	// skew is by how much the clocks are known to differ.
	skew   int64
	rules  *crdt.Rules
	record ledger.Record
	// answer is nil until the provider has given one, and failure is why it has not.
	answer  []provider.Effect
	failure error
}

// lookBack is how long before its first item a key that has lost all its rows is asked about.
const lookBack = 24 * time.Hour

const ofKey = " WHERE key_hash = idemesh.key_hash($1)"

func (s *Service) settle(ctx context.Context, q *inquiry) error {
	records, err := s.Store.Fetch(ctx, q.key)
	if err != nil {
		return err
	}
	q.record, q.Versions, q.rules = records[0], records[0].Versions(), s.Store.Rules(q.key.Label(), q.skew)
	switch {
	case q.record.Ahead:
		return q.wait(ctx, waitsForAgent, 0)
	case q.record.Seq != q.seq:
		_, err := s.Pool.Exec(ctx, "UPDATE idemesh.inquiries SET seq = $2, seen = $3, waiting_for = $4, waiting_since = clock_timestamp()"+ofKey, q.key.Stored(), q.record.Seq, q.record.Now, waitsForPeers)
		return err
	}
	from, until := q.rules.Span(q.Versions, q.SettleAfter)
	if until = max(until, q.lateWrite+q.SettleAfter); until >= q.Heard {
		return q.wait(ctx, crdt.WaitsForRun, until)
	}
	if err := q.ask(ctx, from); err != nil {
		return err
	}
	if q.failure != nil {
		return q.wait(ctx, waitsForProvider, 0)
	}
	items, err := q.readItems(ctx, q.Pool, "")
	if err != nil {
		return err
	}
	for _, i := range items {
		if i.open() && i.Effect != "" {
			q.Open = append(q.Open, i.Effect)
		}
	}
	q.Forgotten = max(q.Forgotten, q.record.Retired+q.SettleAfter)
	settlement := q.rules.Settle(q.Inquiry)
	if settlement.Wait != "" {
		return q.wait(ctx, settlement.Wait, settlement.Until)
	}
	return q.apply(ctx, settlement, items)
}

// ask asks for the key's effects since its first run, and since any that is known to be earlier.
func (q *inquiry) ask(ctx context.Context, from int64) error {
	t, rows := q.Store.Table(q.key.Label()), []string{}
	runs := q.rules.Executions(crdt.Input{Hidden: q.Versions})
	for _, v := range runs {
		rows = append(rows, string(t.RowJSON(v.Row)))
	}
	var firstItem int64
	var redacted []json.RawMessage
	err := q.Pool.QueryRow(ctx, `SELECT ARRAY(SELECT coalesce(idemesh.redact(r::jsonb, mapping -> 'redact'), r::jsonb) FROM unnest($2::text[]) WITH ORDINALITY u (r, n) ORDER BY n),
		(SELECT (date_part('epoch', coalesce(min(created_at), now())) * 1000000)::bigint FROM idemesh.compensations WHERE key_parts = $1::text[]),
		ARRAY(SELECT coalesce(idemesh.effect_of($1, NULL, jsonb_build_object('row', e.row)) ->> 'id', '')
		      FROM idemesh.compensations c JOIN idemesh.evidence e ON e.compensation_id = c.id WHERE c.key_parts = $1)
		FROM idemesh.mapping_of(idemesh.label_of($1)) mapping`, q.key.Stored(), rows).Scan(&redacted, &firstItem, &q.Late)
	if err != nil {
		return fmt.Errorf("redact the key's rows: %w", err)
	}
	if len(runs) == 0 {
		from = min(from, firstItem-lookBack.Microseconds())
	}
	q.From = max(from, 0)
	if q.since != nil {
		q.From = min(q.From, *q.since)
	}
	executions := make([]provider.Execution, len(runs))
	for i, v := range runs {
		executions[i] = provider.Execution{Region: v.Origin, Row: redacted[i]}
	}
	q.answer, q.failure = q.client.ForKey(ctx, t.Label(), t.KeyJSON(q.key), time.UnixMicro(q.From).Truncate(time.Second), executions)
	if q.failure != nil {
		q.calls.WithLabelValues("failed").Inc()
		return ctx.Err()
	}
	q.calls.WithLabelValues("answered").Inc()
	for _, e := range q.answer {
		q.Effects = append(q.Effects, e.Plain())
	}
	return nil
}

// wait has the key asked about again at a time or, if that is 0, after half as long as it has waited.
func (q *inquiry) wait(ctx context.Context, why crdt.Wait, until int64) error {
	var batch pgx.Batch
	q.queueAnswer(&batch)
	var failure string
	if q.failure != nil {
		failure = q.failure.Error()
		q.Logger.Warn("the provider gives no usable answer; the key waits", "key", q.key.String(), "cause", failure)
	}
	// A provider that fails, and then omits an effect, keeps the key waiting all that time.
	same := []crdt.Wait{why}
	if faults := []crdt.Wait{waitsForProvider, crdt.WaitsForListing}; slices.Contains(faults, why) {
		same = faults
	}
	batch.Queue(`UPDATE idemesh.inquiries SET waiting_for = $2, failure = $3,
		waiting_since = CASE WHEN waiting_for = ANY ($5) THEN waiting_since ELSE clock_timestamp() END,
		seen = greatest(seen, $4::bigint),
		due = clock_timestamp() + CASE WHEN $4::bigint > 0 THEN interval '0'
			ELSE least(greatest(CASE WHEN waiting_for = ANY ($5) THEN (clock_timestamp() - waiting_since) / 2 END, interval '1 s'), interval '10 min') END`+ofKey,
		q.key.Stored(), why, failure, until, same)
	return q.Pool.SendBatch(ctx, &batch).Close()
}

func (q *inquiry) queueAnswer(batch *pgx.Batch) {
	if q.answer != nil {
		batch.Queue("UPDATE idemesh.inquiries SET effects = $2, answered_at = clock_timestamp()"+ofKey, q.key.Stored(), q.answer)
	}
}

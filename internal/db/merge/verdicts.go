package merge

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// verdicts is the conflicts and compensations of one merge transaction.
type verdicts struct {
	conflicts, owed, withdrawn tuples
	// newConflicts receives the kinds of those that were not recorded before.
	newConflicts []string
}

// executionID is the id of an execution's compensation, and of the conflict it lost.
// Receivers store it, so its derivation never changes.
func executionID(key keytable.Key, id crdt.ID, suffix string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%s\x00%s\x00%d%s", string(key), id.Origin, id.Born, suffix))
	return hex.EncodeToString(sum[:16])
}

// side is {"region": ..., "row": {...}}, or nil.
func side(t *keytable.Table, v *crdt.Version) []byte {
	if v == nil {
		return nil
	}
	region, _ := json.Marshal(v.Origin) // Strings always marshal.
	return slices.Concat([]byte(`{"region":`), region, []byte(`,"row":`), t.RowJSON(v.Row), []byte("}"))
}

func (t *tuples) pair(of *keytable.Table, key keytable.Key, loser, winner *crdt.Version) {
	t.bytes(of.KeyJSON(key))
	t.text(key.Literal())
	t.bytes(side(of, loser))
	t.bytes(side(of, winner))
}

func (v *verdicts) addConflicts(t *keytable.Table, key keytable.Key, conflicts []crdt.Conflict) {
	var ids []string
	for _, c := range conflicts {
		suffix := ""
		if c.Kind == crdt.CopiesDiffer {
			suffix = "\x00copy " + strconv.FormatInt(c.Loser.Edit, 10)
		}
		if id := executionID(key, c.Loser.ID(), suffix); !slices.Contains(ids, id) {
			ids = append(ids, id)
			v.conflicts.text(id, string(c.Kind), string(c.Rule))
			v.conflicts.pair(t, key, c.Loser, c.Winner)
			v.conflicts.end()
		}
	}
}

func (v *verdicts) addVerdicts(t *keytable.Table, key keytable.Key, result crdt.Result) {
	v.addConflicts(t, key, result.Conflicts)
	for _, c := range result.Owed {
		v.addOwed(t, key, c, result.LastExpiry)
	}
	for _, w := range result.Withdrawn {
		v.withdrawn.text(executionID(key, w.Loser, ""), string(w.Only))
		v.withdrawn.end()
	}
}

func (v *verdicts) addOwed(t *keytable.Table, key keytable.Key, c crdt.Compensation, keepUntil int64) {
	state := "held"
	if c.Reason == crdt.Plain {
		state = "queued"
	}
	v.owed.text(executionID(key, c.Loser.ID(), ""), string(c.Kind), string(c.Reason))
	v.owed.pair(t, key, c.Loser, c.Winner)
	v.owed.text(state, strconv.FormatBool(c.RivalPending))
	v.owed.number(keepUntil)
	v.owed.end()
}

// The updates leave the planner one way to run: a probe by id for each given item. With a plain
// equality, or a test of the state that fits a partial index, a plan made while the table was
// small would read all of it for each batch, and compare every row with every item.
//
// No statement uses ON CONFLICT, which would lock an item that is being
// delivered even to leave it as it is. Merges take turns, so none is needed.
var (
	recordConflicts = `WITH given AS MATERIALIZED (
		SELECT c0 AS id, c1 AS kind, c2 AS rule, c3::jsonb AS key, c4::text[] AS key_parts, c5::jsonb AS loser, c6::jsonb AS winner,
		       (SELECT true FROM idemesh.conflicts c WHERE c.id = c0) AS known
		FROM ` + unnest(7) + `
	), revised AS (
		UPDATE idemesh.conflicts c SET kind = g.kind, rule = g.rule, loser = g.loser, winner = g.winner
		FROM given g WHERE g.known AND c.id = ANY (ARRAY[g.id]) AND (c.kind, c.loser, c.winner) IS DISTINCT FROM (g.kind, g.loser, g.winner)
	)
	INSERT INTO idemesh.conflicts (id, kind, rule, key, key_parts, loser, winner)
	SELECT id, kind, rule, key, key_parts, loser, winner FROM given WHERE known IS NULL RETURNING kind`

	// A new verdict overrules an approval. It overrules a dismissal only if the
	// kind has changed, and then asks the person again. What is done stays done,
	// and only notes another kind or a withdrawal, for a person to look at.
	recordOwed = `WITH given AS MATERIALIZED (
		SELECT c0 AS id, c1 AS kind, c2 AS reason, c3::jsonb AS key, c4::text[] AS key_parts, c5::jsonb AS loser, c6::jsonb AS winner,
		       c7 AS state, c8::boolean AS rival_pending, c9::bigint AS keep_until,
		       (SELECT true FROM idemesh.compensations c WHERE c.id = c0) AS known
		FROM ` + unnest(10) + `
	), revised AS (
		UPDATE idemesh.compensations c SET
			state = CASE WHEN (c.kind, c.reason) = (g.kind, g.reason) THEN c.state
			             WHEN c.state <> 'dismissed' OR c.reason = 'withdrawn' THEN g.state
			             WHEN c.kind <> g.kind THEN 'held' ELSE c.state END,
			decided_by = CASE WHEN c.kind = g.kind AND (c.reason = g.reason OR c.state = 'dismissed') THEN c.decided_by END,
			judged_at = CASE WHEN (c.kind, c.reason) = (g.kind, g.reason) THEN c.judged_at ELSE clock_timestamp() END,
			kind = g.kind, reason = g.reason, loser = g.loser, winner = g.winner,
			rival_pending = g.rival_pending, keep_until = greatest(c.keep_until, g.keep_until)
		FROM given g WHERE g.known AND c.id = ANY (ARRAY[g.id]) AND c.state <> 'done' AND (c.keep_until < g.keep_until OR
			(c.kind, c.reason, c.loser, c.winner, c.rival_pending) IS DISTINCT FROM (g.kind, g.reason, g.loser, g.winner, g.rival_pending))
	), kept AS (
		UPDATE idemesh.compensations c SET keep_until = greatest(c.keep_until, g.keep_until),
			later_verdict = coalesce(nullif(g.kind, c.kind), c.later_verdict)
		FROM given g WHERE g.known AND c.id = ANY (ARRAY[g.id])
			AND CASE c.state WHEN 'done' THEN c.keep_until < g.keep_until OR g.kind NOT IN (c.kind, coalesce(c.later_verdict, '')) END
	)
	INSERT INTO idemesh.compensations (id, kind, reason, key, key_parts, loser, winner, state, rival_pending, keep_until)
	SELECT id, kind, reason, key, key_parts, loser, winner, state, rival_pending, keep_until FROM given WHERE known IS NULL`

	recordWithdrawn = `WITH too_late AS (
		UPDATE idemesh.compensations c SET later_verdict = 'withdrawn' FROM ` + unnest(2) + `
		WHERE c.id = ANY (ARRAY[c0]) AND c1 IN ('', c.reason) AND CASE c.state WHEN 'done' THEN c.later_verdict IS DISTINCT FROM 'withdrawn' END
	)
	UPDATE idemesh.compensations c
	SET state = 'dismissed', reason = 'withdrawn', decided_by = NULL, rival_pending = false, judged_at = clock_timestamp()
	FROM ` + unnest(2) + ` WHERE c.id = ANY (ARRAY[c0]) AND c.state NOT IN ('done', 'dismissed') AND c1 IN ('', c.reason)`
)

func (v *verdicts) statements() []statement {
	return slices.Concat(
		v.conflicts.into(statement{sql: recordConflicts, row: func(values [][]byte) error {
			v.newConflicts = append(v.newConflicts, string(values[0]))
			return nil
		}}),
		v.owed.into(statement{sql: recordOwed}),
		v.withdrawn.into(statement{sql: recordWithdrawn}),
	)
}

// recordVerdicts stores what judge makes of each key, in turn with the merges. It changes no row.
func recordVerdicts(ctx context.Context, conn *pgx.Conn, sh *shape, keys []keytable.Key, judge func(*verdicts, keytable.Key, *stored)) (err error) {
	defer rollBackOn(ctx, conn, &err)
	found, reads, err := sh.lookUp(keys, false)
	if err != nil {
		return err
	}
	if err := pipeline(ctx, conn, true, slices.Concat([]statement{begin, byIndex}, sh.guard(), []statement{takeTurn}, reads)...); err != nil {
		return err
	}
	var v verdicts
	for _, key := range keys {
		judge(&v, key, found[key])
	}
	return pipeline(ctx, conn, true, append(v.statements(), statement{sql: "COMMIT"})...)
}

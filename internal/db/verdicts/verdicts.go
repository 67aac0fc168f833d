// Package verdicts stores what the merge rules have found: conflicts, and the items that are owed or withdrawn.
package verdicts

import (
	"context"
	"crypto/sha256"
	_ "embed"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db/itemstate"
	"github.com/idemesh/idemesh/internal/keytable"
)

//go:embed conflicts.sql
var conflictsSQL string

// List is the verdicts of one transaction. The zero value is empty.
type List struct {
	conflicts, owed, withdrawn columns
	// effects has the hashes of those that the conflicts name.
	effects []int64
	// NewConflicts receives the kinds of those that were not recorded before.
	NewConflicts []string
}

// columns is a statement's rows, kept as one array for each of its parameters.
type columns = pgx.StrictNamedArgs

func add[T any](c *columns, name string, value T) {
	if *c == nil {
		*c = columns{}
	}
	values, _ := (*c)[name].([]T)
	(*c)[name] = append(values, value)
}

// addPair adds what a conflict and an item have in common.
func addPair(c *columns, t *keytable.Table, key keytable.Key, loser, winner *crdt.Version) {
	add(c, "key", string(t.KeyJSON(key)))
	add(c, "key_parts", key.Literal())
	add(c, "loser", Side(t, loser))
	add(c, "winner", Side(t, winner))
}

// ID is the id of an item, and of the conflict that its execution lost. Receivers store it, so its derivation never changes.
func ID(key keytable.Key, item crdt.ItemID) string {
	text := fmt.Appendf(nil, "%s\x00%s\x00%d", string(key), item.Loser.Origin, item.Loser.Born)
	if item.Second != "" {
		text = append(append(text, 0), item.Second...)
	}
	sum := sha256.Sum256(text)
	return hex.EncodeToString(sum[:16])
}

// EffectID is the id of an effect's item, in any region.
// It has the key in it, since two accounts at a provider may use the same ids.
func EffectID(key keytable.Key, effect string) string {
	sum := sha256.Sum256([]byte(string(key) + "\x00effect\x00" + effect))
	return hex.EncodeToString(sum[:16])
}

// Side is {"region": ..., "row": {...}}, or nil.
func Side(t *keytable.Table, v *crdt.Version) *string {
	if v == nil {
		return nil
	}
	region, _ := json.Marshal(v.Origin) // Strings always marshal.
	return new(fmt.Sprintf(`{"region":%s,"row":%s}`, region, t.RowJSON(v.Row)))
}

// Any reports whether a merge's result has anything to store.
func Any(result *crdt.Result) bool {
	return result != nil && len(result.Conflicts)+len(result.Owed)+len(result.Withdrawn) > 0
}

// Add takes the verdicts on one key.
func (l *List) Add(t *keytable.Table, key keytable.Key, result *crdt.Result) {
	var ids []string
	for _, c := range result.Conflicts {
		if c.Kind == crdt.CopiesDiffer {
			c.Second = "copy " + strconv.FormatInt(c.Loser.Edit, 10)
		}
		if id := ID(key, crdt.ItemID{Loser: c.Loser.ID(), Second: c.Second}); !slices.Contains(ids, id) {
			ids = append(ids, id)
			add(&l.conflicts, "id", id)
			add(&l.conflicts, "kind", string(c.Kind))
			add(&l.conflicts, "rule", string(c.Rule))
			add(&l.conflicts, "loser_effect", l.addEffect(t, c.Loser))
			add(&l.conflicts, "winner_effect", l.addEffect(t, c.Winner))
			addPair(&l.conflicts, t, key, c.Loser, c.Winner)
		}
	}
	for _, c := range result.Owed {
		// No history of this database can have reached the verdict before this time.
		earliest := c.Loser.Born
		if c.Winner != nil {
			earliest = c.Winner.Stamp
		}
		add(&l.owed, "id", ID(key, c.Item()))
		add(&l.owed, "kind", string(c.Kind))
		add(&l.owed, "reason", string(c.Reason))
		add(&l.owed, "rival_pending", c.RivalPending)
		add(&l.owed, "keep_until", result.LastExpiry)
		add(&l.owed, "earliest", earliest)
		addPair(&l.owed, t, key, c.Loser, c.Winner)
	}
	for _, w := range result.Withdrawn {
		add(&l.withdrawn, "id", ID(key, crdt.ItemID{Loser: w.Loser, Second: w.Second}))
		add(&l.withdrawn, "reason", string(w.Only))
		add(&l.withdrawn, "rival_unknown", rivalUnknown(w, result.Conflicts))
	}
}

// addEffect returns the hash of the effect that a version names, or nil.
func (l *List) addEffect(t *keytable.Table, v *crdt.Version) *int64 {
	if v == nil {
		return nil
	}
	effect := t.Outcome(v.Row).Effect
	if effect == "" {
		return nil
	}
	sum := sha256.Sum256([]byte(effect))
	hash := int64(binary.BigEndian.Uint64(sum[:]))
	l.effects = append(l.effects, hash)
	return &hash
}

// rivalUnknown reports whether an execution owes nothing merely because it has met no other result.
// That proves nothing against a winner which a peer saw, and which a restore has lost here.
func rivalUnknown(w crdt.Withdrawal, conflicts []crdt.Conflict) bool {
	return w.Second == "" && !w.Copy && !slices.ContainsFunc(conflicts, func(c crdt.Conflict) bool {
		return c.Second == "" && (c.Loser.ID() == w.Loser || c.Winner.ID() == w.Loser)
	})
}

// TakeTurn must precede the verdicts in their transaction.
const TakeTurn = "SELECT pg_advisory_xact_lock(" + keytable.VerdictLockSQL + ")"

// Queue adds the statements that store the list.
func (l *List) Queue(batch *pgx.Batch) {
	if l.conflicts != nil {
		batch.Queue(conflictsSQL, l.conflicts).Query(func(rows pgx.Rows) (err error) {
			l.NewConflicts, err = pgx.CollectRows(rows, pgx.RowTo[string])
			return err
		})
	}
	if l.owed != nil {
		batch.Queue(itemstate.Judge, l.owed)
	}
	if l.withdrawn != nil {
		batch.Queue(itemstate.Withdraw, l.withdrawn)
	}
	if l.effects != nil {
		batch.Queue(itemstate.HoldShared, l.effects)
	}
}

// QueueEvidence adds a write that may be the late outcome of a run in doubt. It waits for no lock.
func QueueEvidence(batch *pgx.Batch, t *keytable.Table, key keytable.Key, e crdt.Evidence) {
	operation, row := "delete", []byte(nil)
	if e.Row.Columns != nil {
		operation, row = "update", t.RowJSON(e.Row)
	}
	batch.Queue(`INSERT INTO idemesh.evidence (compensation_id, operation, "row", label) VALUES ($1, $2, $3, $4)`, ID(key, e.Item), operation, row, key.Label())
}

// OfClaimSQL is true of a compensation c that is the in_doubt item of an enforced claim. $1 is the key as stored, and $2 the claim's token.
const OfClaimSQL = "c.key_parts = $1::text[] AND c.kind = 'in_doubt' AND split_part(c.loser -> 'row' ->> 'if_lost', ' ', 2) = $2"

// QueueLateAnswer is QueueEvidence for an enforced claim, unless its item was withdrawn. answer is JSON, or nil if the request did not run.
func QueueLateAnswer(batch *pgx.Batch, key keytable.Key, token string, answer []byte) {
	batch.Queue(`INSERT INTO idemesh.evidence (compensation_id, operation, "row", label)
		SELECT c.id, CASE WHEN $3::jsonb IS NULL THEN 'delete' ELSE 'update' END, $3, $4::text FROM idemesh.compensations c
		WHERE c.reason <> 'withdrawn' AND `+OfClaimSQL, key.Stored(), token, answer, key.Label())
}

// CommittedUntil waits for the verdicts under way, and returns the database's time.
// Every verdict judged by then is visible, and any later one is judged after it.
func CommittedUntil(ctx context.Context, conn keytable.Querier) (now time.Time, err error) {
	err = conn.QueryRow(ctx, "SELECT clock_timestamp() FROM pg_advisory_xact_lock_shared("+keytable.VerdictLockSQL+")").Scan(&now)
	return now, err
}

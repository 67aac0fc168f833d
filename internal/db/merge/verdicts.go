package merge

import (
	"context"
	"crypto/sha256"
	_ "embed"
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

// secondSuffix gives an execution's second result an id of its own.
func secondSuffix(name string) string {
	if name == "" {
		return ""
	}
	return "\x00" + name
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
		suffix := secondSuffix(c.Second)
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
		v.withdrawn.text(executionID(key, w.Loser, secondSuffix(w.Second)), string(w.Only), strconv.FormatBool(rivalUnknown(w, result.Conflicts)))
		v.withdrawn.end()
	}
}

// rivalUnknown reports whether an execution owes nothing merely because it has met no other result.
// That proves nothing against a winner which a peer saw, and which a restore has lost here.
func rivalUnknown(w crdt.Withdrawal, conflicts []crdt.Conflict) bool {
	return w.Second == "" && !slices.ContainsFunc(conflicts, func(c crdt.Conflict) bool {
		return c.Second == "" && (c.Loser.ID() == w.Loser || c.Winner.ID() == w.Loser)
	})
}

func (v *verdicts) addOwed(t *keytable.Table, key keytable.Key, c crdt.Compensation, keepUntil int64) {
	// No history of this database can have reached the verdict before this time.
	earliest := c.Loser.Born
	if c.Winner != nil {
		earliest = c.Winner.Stamp
	}
	v.owed.text(executionID(key, c.Loser.ID(), secondSuffix(c.Second)), string(c.Kind), string(c.Reason))
	v.owed.pair(t, key, c.Loser, c.Winner)
	v.owed.text(strconv.FormatBool(c.RivalPending))
	v.owed.number(keepUntil, earliest)
	v.owed.end()
}

//go:embed conflicts.sql
var recordConflicts string

func (v *verdicts) statements() []statement {
	return slices.Concat(
		v.conflicts.into(statement{sql: recordConflicts, row: func(values [][]byte) error {
			v.newConflicts = append(v.newConflicts, string(values[0]))
			return nil
		}}),
		v.owed.into(statement{sql: itemstate.Judge}),
		v.withdrawn.into(statement{sql: itemstate.Withdraw}),
	)
}

// CommittedUntil waits for the merge under way, and returns the database's time.
// Every verdict judged by then is visible, and any later one is judged after it.
func CommittedUntil(ctx context.Context, conn keytable.Querier) (now time.Time, err error) {
	err = conn.QueryRow(ctx, "SELECT clock_timestamp() FROM pg_advisory_xact_lock_shared("+keytable.MergeLockSQL+")").Scan(&now)
	return now, err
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
	return pipeline(ctx, conn, true, append(v.statements(), commit)...)
}

package ledger

import (
	"errors"
	"slices"
	"time"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// lacksPartition reports whether Postgres refused a row because no partition takes it.
func lacksPartition(err error) bool {
	refusal, ok := errors.AsType[*pgconn.PgError](err)
	return ok && refusal.Code == pgerrcode.CheckViolation && refusal.Routine == "ExecFindPartition"
}

// partitionOf returns the parts of a key that choose its partition.
func (t *table) partitionOf(key keytable.Key) keytable.Key {
	parts := key.Parts()
	for i, name := range t.Mapping.Key {
		if !slices.Contains(t.PartitionKey, name) {
			parts[i] = ""
		}
	}
	return keytable.NewKey(parts...)
}

// dayIsOver reports whether a key's partition goes by a date that has passed in every time zone.
func (t *table) dayIsOver(key keytable.Key, now int64) bool {
	for i, part := range t.partitionOf(key).Parts() {
		column, _ := t.Column(t.Mapping.Key[i])
		if day, err := time.Parse(time.DateOnly, part); err == nil && column.Base == "date" {
			return day.Add(36*time.Hour).UnixMicro() < now
		}
	}
	return false
}

// letGo deals with a key of a past day whose partition this region has dropped. That ends nothing in
// other regions, which drop their own. The key is forgotten here once all have heard each other about it.
func (s *step) letGo(r *record) {
	unheard := func(v *crdt.Known) bool { return v.Edit >= r.table.horizon || v.Arrived > s.at.Passed }
	r.stuckSince, r.refusal = 0, ""
	if len(r.Ahead) > 0 || slices.ContainsFunc(r.Versions, unheard) {
		// The horizon stands still while a peer is away.
		behind := time.Duration(s.at.Clock-r.table.horizon) * time.Microsecond
		r.waits, r.due = forMerge, s.at.Clock+min(max(behind, longestBusy), time.Hour).Microseconds()
		return
	}
	r.Entry, r.waits = &crdt.Entry{}, forNothing
}

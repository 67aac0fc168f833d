package ledger

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
)

// This file has what a Store asks of the writer. A call that waits fails with ErrNotServed unless an agent leads.

// ErrSetAside means that a key's versions are in the ledger, and that the table does not take its row.
var ErrSetAside = errors.New("the key is set aside")

// Merge merges what another region holds of a key, and returns what this one then does.
func (s *Store) Merge(ctx context.Context, theirs Record) (Record, error) {
	t, err := s.table(ctx, theirs.Key.Label())
	if err != nil {
		return Record{}, err
	}
	versions := slices.Clone(theirs.Versions())
	Translate(t.Table, versions, nil)
	if err := CheckVersions(t.Table, Incoming{theirs.Key, versions}); err != nil {
		return Record{}, err
	}
	if err := s.ask(ctx, request{kind: toMerge, key: theirs.Key, versions: versions}); err != nil {
		return Record{}, err
	}
	// Until a busy table has taken the row, a request with the key would run again.
	waiting, cancel := context.WithTimeout(ctx, db.QuickTimeout)
	defer cancel()
	for {
		merged, err := s.Fetch(ctx, theirs.Key)
		switch {
		case err != nil:
			return Record{}, err
		case merged[0].SetAside != "":
			return Record{}, fmt.Errorf("%w: %s", ErrSetAside, merged[0].SetAside)
		case !merged[0].unwritten:
			return merged[0], nil
		case !loop.Sleep(waiting, shortestWait):
			return Record{}, ErrNotServed
		case merged[0].Ahead: // The row has gone missing, and the scan may be far from it.
			if err := s.ask(waiting, request{kind: toLook, key: theirs.Key}); err != nil {
				return Record{}, err
			}
		}
	}
}

// CheckVersions refuses what another region has sent if it is malformed.
func CheckVersions(t *keytable.Table, in Incoming) error {
	for _, v := range in.Versions {
		if v.State > crdt.Completed {
			return errors.New("a peer's version has no known state")
		}
		if err := t.CheckRow(in.Key, v.Row); err != nil {
			return err
		}
	}
	return nil
}

// Rejudge brings the keys' verdicts up to date with all that was written before the call.
func (s *Store) Rejudge(ctx context.Context, keys ...keytable.Key) error {
	requests := make([]request, len(keys))
	for i, key := range keys {
		requests[i] = request{kind: toJudge, key: key}
	}
	return s.ask(ctx, requests...)
}

// Release is [crdt.LedgerRules.Release]. It leaves the key's row to the caller.
func (s *Store) Release(ctx context.Context, key keytable.Key) error {
	return s.ask(ctx, request{kind: toRelease, key: key})
}

// Edit writes new values to those of a key's executions that choose returns, shown or not, which an UPDATE cannot do.
// choose is given the winning version of each and the time. It is called again after each write, until it returns none.
func (s *Store) Edit(ctx context.Context, key keytable.Key, values crdt.Row, choose func(executions []*crdt.Version, now int64) ([]*crdt.Version, error)) error {
	for {
		r, err := s.Captured(ctx, key)
		if err != nil {
			return err
		}
		executions := s.seen(key.Label()).rules.Executions(crdt.Input{Shown: r.Shown, Hidden: r.Hidden})
		chosen, err := choose(executions, r.Now)
		if err != nil || len(chosen) == 0 {
			return err
		}
		moment := r.Now
		for _, v := range executions {
			moment = max(moment, v.Edit+1)
		}
		edit := request{kind: toMerge, key: key, ifSeq: &r.Seq}
		for _, old := range chosen {
			v := *old
			v.Row, v.Edit, v.Editor, v.Found = v.Row.With(values), moment, s.region, false
			edit.versions = append(edit.versions, v)
		}
		if err := s.ask(ctx, edit); err != nil {
			return err
		}
	}
}

// ReportInDoubt has an in_doubt item held for the enforced claim with that token, unless it has an outcome by then. It does not wait for an agent.
func (s *Store) ReportInDoubt(ctx context.Context, key keytable.Key, token string, reason crdt.Reason) error {
	_, err := s.submit(ctx, request{kind: toDoubt, key: key, token: token, reason: reason})
	return err
}

// ReportLate has that item withdrawn if the claim has completed, and otherwise given answer as evidence. It does not wait for an agent.
func (s *Store) ReportLate(ctx context.Context, key keytable.Key, token string, answer []byte) error {
	_, err := s.submit(ctx, request{kind: toNoteLate, key: key, token: token, answer: answer})
	return err
}

// ReportInDoubtIf holds an in_doubt item for the key's row, if that is a pending execution of this region and lost
// says so. It returns the record that it went by. Should the execution complete after all, Rejudge withdraws the item.
func (s *Store) ReportInDoubtIf(ctx context.Context, key keytable.Key, reason crdt.Reason, lost func(*crdt.Version) bool) (Record, error) {
	for reported := int64(-1); ; {
		r, err := s.Captured(ctx, key)
		if err != nil || r.Seq == reported || r.Shown == nil || r.Shown.State != crdt.Pending || r.Shown.Origin != s.region || !lost(r.Shown) {
			return r, err
		}
		if err := s.ask(ctx, request{kind: toDoubt, key: key, reason: reason, ifSeq: &r.Seq}); err != nil {
			return r, err
		}
		reported = r.Seq
	}
}

// RecordReplay tells every region that a client is given the stored answer of a result that answered picks.
// That is the table's row, unless a merge has just hidden it. It does not wait for an agent.
func (s *Store) RecordReplay(ctx context.Context, key keytable.Key, answered func(*crdt.Version) bool) error {
	records, err := s.Fetch(ctx, key)
	if err != nil || records[0].Shown == nil {
		return err
	}
	r, versions := records[0], records[0].Versions()
	replayOf := func(id crdt.ID) []crdt.Version {
		return []crdt.Version{crdt.NewReplay(id, s.region, r.Now, s.KeyRow(key))}
	}
	var requests []request
	at := slices.IndexFunc(versions, func(v crdt.Version) bool { return v.State == crdt.Completed && answered(&v) })
	if at >= 0 && !versions[at].Adopted { // A duplicate of a row from before adoption is held anyway.
		requests = append(requests, request{kind: toMerge, key: key, versions: replayOf(versions[at].ID())})
	}
	// A forecast has other times than its execution will, so the caller may have gone by one that names none.
	if r.Ahead || at < 0 {
		requests = append(requests, request{kind: toNoteReplay, key: key, versions: replayOf(crdt.ID{})})
	}
	if len(requests) > 0 {
		_, err = s.submit(ctx, requests...)
	}
	return err
}

// Note adds the records of findings to a key, unless that has gained a version since it was read.
func (s *Store) Note(ctx context.Context, read Record, records []crdt.Version) (noted bool, err error) {
	if err := s.ask(ctx, request{kind: toMerge, key: read.Key, versions: records, ifSeq: &read.Seq}); err != nil {
		return false, err
	}
	now, err := s.Fetch(ctx, read.Key)
	return err == nil && slices.ContainsFunc(now[0].Hidden, func(v crdt.Version) bool {
		return v.Effect == records[0].Effect && v.Born == records[0].Born && v.Editor == s.region
	}), err
}

// KeyRow is a row that has only the key's columns.
func (s *Store) KeyRow(key keytable.Key) crdt.Row {
	t := s.Table(key.Label())
	row, parts := crdt.Row{Columns: slices.Sorted(slices.Values(t.Mapping.Key))}, key.Parts()
	for _, column := range row.Columns {
		row.Values = append(row.Values, []byte(parts[slices.Index(t.Mapping.Key, column)]))
	}
	return row
}

package ledger

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/verdicts"
	"github.com/idemesh/idemesh/internal/keytable"
)

// A step holds at most about this much of each kind: changes, entries and rows of the table.
const (
	batchBytes = 2 << 20
	batchKeys  = 2000
)

// ErrReplaced means that the ledger is no longer as this writer left it.
var ErrReplaced = errors.New("another agent has taken over the ledger, or it was restored")

// Outcome is what one commit of the ledger has made of a key.
type Outcome struct {
	Key keytable.Key
	// Captured has this region's new versions, and the evidence among its writes.
	crdt.Captured
	// Verdicts is nil unless the key was merged.
	Verdicts *crdt.Result
}

// Commit is what one commit of the ledger has changed.
type Commit struct {
	Outcomes []Outcome
	// NewConflicts has the kind of each conflict that was not known before, and NewRows counts the rows that it added to the table.
	NewConflicts []string
	NewRows      int
}

// writerSettings are those of the writer's session.
var writerSettings = map[string]string{
	"synchronous_commit": "on",
	// A provider turns this on when the disk fills. Only capture can send the last keys on, and free their WAL.
	"default_transaction_read_only": "off",
	// A transaction keeps its locks for only as long as this process keeps talking.
	"idle_in_transaction_session_timeout": "10s",
	// The application's triggers can tell a merge by this.
	"idemesh.merging": "on",
	// Planning takes longer than a small batch does. The one plan must suit a table that has grown since.
	"plan_cache_mode": "force_generic_plan",
	"enable_seqscan":  "off",
}

// queueBegin opens a transaction in which a deferred constraint refuses the row at fault, and not the commit.
func queueBegin(batch *pgx.Batch) {
	batch.Queue("BEGIN")
	batch.Queue("SET CONSTRAINTS ALL IMMEDIATE")
}

// A step does not wait for long for a lock that the application may hold.
const (
	briefLocks   = "SET LOCAL lock_timeout = '20ms'"
	patientLocks = "SET LOCAL lock_timeout = 0"
)

// step is one commit of the ledger. Until that succeeds, the writer's own position is as before.
type step struct {
	*Writer
	at      position
	records map[keytable.Key]*record
	order   []*record
	batch   pgx.Batch
	newRows int
	merged  bool
	// hadPrepared is set if the step may use statements that an earlier one has prepared.
	hadPrepared bool
	// noPartition has the refusal for each partition that the table was found to lack. A whole day's keys would get the same.
	noPartition map[keytable.Key]error
}

func (w *Writer) newStep() *step {
	s := &step{Writer: w, at: w.at, hadPrepared: len(w.prepared) > 0, records: map[keytable.Key]*record{}, noPartition: map[keytable.Key]error{}}
	s.at.tables = slices.Clone(s.at.tables)
	return s
}

func (r *record) note(captured crdt.Captured) {
	r.Captured.Versions, r.Evidence = append(r.Captured.Versions, captured.Versions...), append(r.Evidence, captured.Evidence...)
	r.gained = r.gained || len(captured.Versions) > 0
}

// repeatable reports whether the step is a merge that has only taken in peers' versions. Were it lost, their feeds would bring them again.
func (s *step) repeatable() bool {
	return s.merged && !slices.ContainsFunc(s.order, func(r *record) bool {
		// A key that waits needs capture to pass this merge, and capture reads only what is on disk.
		return len(r.Captured.Versions)+len(r.Evidence) > 0 || verdicts.Any(r.Verdicts) || r.waits != forNothing
	})
}

// commit ends the step, and the transaction if one is open. Unless the step is repeatable,
// it returns once the commit is durable, on synchronous standbys too. So are all earlier ones then.
func (s *step) commit(ctx context.Context) error {
	conflicts, err := s.storeVerdicts(ctx)
	if err != nil {
		return fmt.Errorf("store verdicts: %w", err)
	}
	s.saveEntries()
	if s.at.Clock < s.Writer.at.Clock-clockStep.Microseconds() {
		// A result that the clock took for expired, before it stepped back, is not in the table.
		s.batch.Queue("UPDATE idemesh.ledger SET waits = 'merge', due = 0 WHERE forget > $1 AND waits IS NULL", s.at.Clock)
		s.nextDue = 0
	}
	done := Commit{NewConflicts: conflicts, NewRows: s.newRows}
	for _, r := range s.order {
		if r.gained || r.Verdicts != nil || len(r.Evidence) > 0 {
			done.Outcomes = append(done.Outcomes, r.Outcome)
		}
		for _, evidence := range r.Evidence {
			verdicts.QueueEvidence(&s.batch, r.table.Table, r.Key, evidence)
		}
	}
	s.announce()
	s.inquire()
	mappings := []string{}
	for _, t := range s.tables {
		if slices.ContainsFunc(s.order, func(r *record) bool { return r.table == t }) {
			mappings = append(mappings, fmt.Sprint(t.identity.TableID, " ", t.identity.MappingVersion))
		}
	}
	s.at.save(&s.batch, &s.stored, mappings)
	repeatable := s.repeatable()
	if repeatable {
		s.batch.Queue("SET LOCAL synchronous_commit = off")
	}
	if s.conn.PgConn().TxStatus() != 'I' {
		s.batch.Queue("COMMIT")
	}
	err = db.Confirmed(s.conn.PgConn(), func() error { return s.conn.SendBatch(ctx, &s.batch).Close() })
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && refusal.ColumnName == "writer" {
		return ErrReplaced
	} else if ok && refusal.ColumnName == "shift" {
		return errTableChanged
	} else if err != nil {
		return fmt.Errorf("write the ledger: %w", err)
	}
	s.stored = s.at
	for _, r := range s.order {
		if r.waits == forMerge || r.waits == forLook {
			s.nextDue = min(s.nextDue, r.due)
		}
	}
	if !repeatable {
		s.durableSeq = s.at.seq
	}
	if !repeatable && s.reader != nil {
		s.reader.durable.Store(uint64(s.at.lsn()))
	}
	s.end(done)
	return nil
}

// end makes the step's position the writer's.
func (s *step) end(done Commit) {
	if s.at.Clock != s.Writer.at.Clock {
		s.clockRead = time.Now()
	}
	s.Writer.at = s.at
	if !s.requested {
		s.served = s.at
	}
	s.options.Committed(done)
}

// startAgain undoes a step that has failed with errTableChanged, and inspects the table.
func (w *Writer) startAgain(ctx context.Context) error {
	if _, err := w.conn.Exec(ctx, "ROLLBACK"); err != nil {
		return err
	}
	if err := w.forgetPrepared(ctx); err != nil {
		return err
	}
	w.lastMark = 0
	return w.watchCatalog(ctx)
}

package claim

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
)

// GiveUp is called by the process that runs an execution, to record that its outcome is unknown.
func (r *Rows) GiveUp(ctx context.Context, e Execution, why Doubt) error {
	return r.doubt(ctx, e, why, "")
}

// Lapse is GiveUp for an owner that has gone. It does nothing if the lease was renewed since the row was read.
func (r *Rows) Lapse(ctx context.Context, row *Row) error {
	return r.doubt(ctx, Execution{row.Key, row.Token}, LeaseExpired, row.Version)
}

// doubt marks the row first, so that an owner who answers after all knows to withdraw the item.
// It waits for no agent. Lost finds the row again until a later call has seen its item.
func (r *Rows) doubt(ctx context.Context, e Execution, why Doubt, version string) error {
	var ifLost IfLost
	err := r.db.QueryRow(ctx, r.sql.doubt, e.args(string(why), version)...).Scan(&why, &ifLost)
	if err != nil || ifLost != Hold {
		return gone(err)
	}
	if err := r.change(ctx, r.sql.markReported, e.args()...); !errors.Is(err, ErrGone) {
		return err
	}
	return r.store.ReportInDoubt(ctx, e.Key, e.Token, crdt.Reason(why))
}

// Lost returns some of this region's executions that are in doubt and not yet reported.
func (r *Rows) Lost(ctx context.Context, lease time.Duration) ([]*Row, error) {
	found, _ := r.db.Query(ctx, r.sql.lost, lease.Microseconds())
	return pgx.CollectRows(found, r.scanRow)
}

// Prolong keeps this region's keys in doubt from expiring while their items are open. A retry would otherwise run again.
func (r *Rows) Prolong(ctx context.Context) error {
	if r.sql.prolong == "" {
		return nil
	}
	_, err := r.db.Exec(ctx, r.sql.prolong)
	return err
}

// ReportLate tells the execution's in_doubt item, if there is one, how it ended
// after all. answer has status 0 if it did not run.
func (r *Rows) ReportLate(ctx context.Context, e Execution, answer Response) error {
	var row []byte
	if answer.Status != 0 {
		row = evidence(answer)
	}
	return r.store.ReportLate(ctx, e.Key, e.Token, row)
}

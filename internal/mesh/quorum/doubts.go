package quorum

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/mesh/quorum/protocol"
)

// Doubts reports the keys that were granted to this region and whose rows may be lost.
// It never frees one. All fields are required.
type Doubts struct {
	Store  *ledger.Store
	Lease  time.Duration
	Logger *slog.Logger
}

// Inquiry is about a key whose vote was lost to this region, or to one that has left the mesh.
type Inquiry struct {
	Key    keytable.Key
	Holder protocol.Grant
	// Claimed says that a bid starts by writing its row, so that a missing row has been deleted.
	Claimed bool
	// Gather brings here what the peers hold of the key.
	Gather func()
}

func (d Doubts) book() book { return book{pool: d.Store.Pool()} }

// Examine reports whether the key is in doubt. If so, it has an item.
func (d Doubts) Examine(ctx context.Context, q Inquiry) (inDoubt bool, err error) {
	grant, own, err := d.record(ctx, q)
	if err != nil {
		return false, err
	}
	fate := own.shown().Fate(grant.Record)
	switch {
	case grant.HasEnded():
		// A peer still holds it, and the note to tell that peer may have been lost with a database.
		return false, d.book().merge(ctx, announceGrant, grant.ended())
	case fate == protocol.Serving && q.Claimed:
	case fate != protocol.MayBeLost:
		return false, nil
	case (grant.Text == "" || grant.Region != d.Store.Region()) && grant.Step == "" && time.Since(startOf(grant.Execution)) < d.Lease:
		return false, nil // The bid has no record here, and may be about to claim.
	case grant.Step != protocol.Reported:
		q.Gather()
	}
	captured, rows, err := d.fetch(ctx, q.Key)
	if err != nil {
		return false, err
	}
	// An application may have run a stored failure again, in the history that was lost.
	row := liveRow(rows[0], own.now)
	if row != nil && (fate == protocol.Serving || q.Claimed && row.State == crdt.Completed || d.Store.Table(q.Key.Label()).Succeeded(row) || d.running(row, captured)) {
		return false, nil
	}
	if grant.Step == protocol.Reported {
		return true, nil
	}
	grant.Text = q.Key
	return d.report(ctx, grant)
}

// record returns the holder's grant as it is stored here. This region need not have voted for it.
func (d Doubts) record(ctx context.Context, q Inquiry) (stored, seat, error) {
	grant := stored{entry: entry{Key: digestOf(q.Key), Grant: q.Holder}}
	own, found, err := d.book().read(ctx, `WHERE key = $1 AND execution = $2`, grant.Key, grant.Execution)
	switch {
	case err != nil:
	case len(found) > 0:
		grant = found[0]
	default:
		err = d.book().merge(ctx, mergeGrant, grant.entry)
	}
	return grant, own, err
}

func liveRow(r ledger.Record, now int64) *crdt.Version {
	if r.Shown == nil || r.Shown.Expiry <= now {
		return nil
	}
	return r.Shown
}

// fetch returns the keys' records, and a time up to which they have every renewal.
func (d Doubts) fetch(ctx context.Context, keys ...keytable.Key) (captured int64, rows []ledger.Record, err error) {
	if captured, err = d.Store.CapturedUntil(ctx); err == nil {
		rows, err = d.Store.Fetch(ctx, keys...)
	}
	return captured, rows, err
}

// running reports a row whose handler may have outlived the loss.
func (d Doubts) running(row *crdt.Version, captured int64) bool {
	return row.State == crdt.Pending && row.Edit+d.Lease.Microseconds() > captured
}

func (s stored) id() crdt.ID {
	return crdt.ID{Origin: s.Region, Born: startOf(s.Execution).UnixMicro()}
}

// report gives a grant its item, unless the grant has changed since it was read.
func (d Doubts) report(ctx context.Context, grant stored) (reported bool, err error) {
	// A request that did not run may have deleted its row just now. It has then moved the step too.
	if moved, err := d.book().move(ctx, protocol.Unchecked, grant); err != nil || moved == 0 {
		return false, err
	}
	if err := d.Store.ReportRowLost(ctx, grant.Text, grant.id(), grant.Expires); err != nil {
		return false, err
	}
	d.Logger.Warn("a granted key may have run and lost its row; see `idemesh quorum waiting`", "key", grant.Text.String())
	_, err = d.Store.Pool().Exec(ctx, `UPDATE idemesh.quorum_grants SET step = 'reported', key_text = $3 WHERE key = $1 AND execution = $2 AND step = 'unchecked'`,
		grant.Key, grant.Execution, []byte(grant.Text))
	return true, err
}

// Run checks the grants that a restore or a promotion has left, until ctx ends.
func (d Doubts) Run(ctx context.Context, leading func() bool) {
	loop.Loop{What: "look for the rows of granted keys", Logger: d.Logger, While: leading}.Run(ctx, loop.Every(5*beatEvery, d.checkAll))
}

func (d Doubts) checkAll(ctx context.Context) error {
	for _, step := range []protocol.Step{protocol.Unchecked, protocol.Reported} {
		for after, more := "", true; more; {
			var err error
			if after, more, err = d.checkPage(ctx, step, after); err != nil {
				return err
			}
		}
	}
	return nil
}

// checkPage checks the grants of a step that follow an execution, and returns the last one.
func (d Doubts) checkPage(ctx context.Context, step protocol.Step, after string) (last string, more bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, bulkTimeout)
	defer cancel()
	// Most rows come back from the peers, so nothing is missing until they have all been read.
	own, grants, err := d.book().read(ctx, `WHERE step = $1 AND `+notEnded+` AND execution > $2 AND key_text IS NOT NULL
		AND ($1 = 'reported' OR NOT EXISTS (SELECT FROM idemesh.awaited_peers() WHERE heard_until = '-infinity'))
		ORDER BY execution LIMIT $3`, step, after, ledger.KeysPerRead)
	if err != nil || len(grants) == 0 || !own.shown().Voting {
		return "", false, err
	}
	last, more = grants[len(grants)-1].Execution, len(grants) == ledger.KeysPerRead
	tables, err := d.Store.Tables(ctx)
	if err != nil {
		return "", false, err
	}
	// The grants of a table that was removed are left to expire.
	grants = slices.DeleteFunc(grants, func(g stored) bool {
		return !slices.ContainsFunc(tables, func(t *keytable.Table) bool { return t.Label() == g.Text.Label() })
	})
	keys := make([]keytable.Key, len(grants))
	for i, grant := range grants {
		keys[i] = grant.Text
	}
	captured, rows, err := d.fetch(ctx, keys...)
	if err != nil {
		return "", false, fmt.Errorf("read the keys: %w", err)
	}
	var checked []stored
	for i, grant := range grants {
		done, err := d.check(ctx, grant, liveRow(rows[i], own.now), own.now, captured)
		if err != nil {
			return "", false, err
		}
		if done {
			checked = append(checked, grant)
		}
	}
	_, err = d.book().move(ctx, "", checked...)
	return last, more, err
}

// check reports a grant or withdraws its item, as its key's row demands. A grant that is done needs no further look.
func (d Doubts) check(ctx context.Context, grant stored, row *crdt.Version, now, captured int64) (done bool, err error) {
	switch {
	case grant.Expires <= now:
		return true, nil
	case grant.Step == protocol.Reported && d.Store.Table(grant.Text.Label()).Succeeded(row):
		return true, d.Store.WithdrawRowLost(ctx, grant.Text, grant.id())
	case grant.Step == protocol.Reported:
		return false, nil
	case grant.Freed, row != nil && row.State != crdt.Pending:
		// The copy has made every grant that won live again, so one that is still given back did not win.
		return true, nil
	case row != nil && (row.Origin != grant.Region || d.running(row, captured)):
		return false, nil
	}
	_, err = d.report(ctx, grant)
	return false, err
}

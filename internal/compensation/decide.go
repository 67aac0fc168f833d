package compensation

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db/itemstate"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/problem"
)

// Action is what a person can do to an item.
type Action string

// The actions.
const (
	// Approve queues a held item.
	Approve Action = "approve"
	// Retry queues a dead item, or ends a queued one's backoff.
	Retry Action = "retry"
	// Dismiss closes an item without delivery. On a finished one that was
	// overturned, it records that a person has dealt with that.
	Dismiss Action = "dismiss"
)

// Decision is who acts, and why.
type Decision struct {
	Actor string `json:"actor"`
	Note  string `json:"note"`
	// JudgedAt, if set, is the item's as the person saw it. The decision is refused
	// if its verdict or its state has changed since, or the loser has written.
	JudgedAt time.Time `json:"judged_at,omitzero"`
}

const (
	maxActor = 200
	maxNote  = 2000
)

func (d Decision) check() error {
	if strings.TrimSpace(d.Actor) == "" {
		return badRequest("actor must say who decides, for the audit trail")
	}
	return cmp.Or(checkText("actor", d.Actor, maxActor), checkText("note", d.Note, maxNote))
}

func (a Action) check() error {
	if a != Approve && a != Retry && a != Dismiss {
		return badRequest("the action must be approve, retry or dismiss")
	}
	return nil
}

// Decide applies and audits an action, and returns the item as it then is.
func (q *Queue) Decide(ctx context.Context, id string, action Action, d Decision) (detail Detail, err error) {
	if err := d.check(); err != nil {
		return detail, err
	}
	err = pgx.BeginFunc(ctx, q.pool, func(tx pgx.Tx) error {
		if err := decide(ctx, tx, id, action, d); err != nil {
			return err
		}
		detail, err = readDetail(ctx, tx, id)
		return err
	})
	if keytable.SQLState(err) == pgerrcode.LockNotAvailable {
		err = refusal("in-flight", "%s is locked, as when a transaction has claimed it; try again once that has ended", id)
	}
	return detail, err
}

func decide(ctx context.Context, tx pgx.Tx, id string, action Action, d Decision) error {
	if _, err := tx.Exec(ctx, "SET LOCAL lock_timeout = '2s'"); err != nil {
		return err
	}
	item, err := readItem(ctx, tx, id, "FOR NO KEY UPDATE OF c")
	if err != nil {
		return err
	}
	now := fmt.Sprintf("%s (%s)", item.State, item.Reason)
	if item.DecidedBy != "" {
		now += ", as decided by " + item.DecidedBy
	}
	switch {
	case !d.JudgedAt.IsZero() && !d.JudgedAt.Equal(item.JudgedAt):
		return refusal("verdict-changed", "item %s has changed since it was shown, and is now %s; look at it once more", id, now)
	case d.JudgedAt.IsZero() && action == Dismiss && item.State == Queued && item.DecidedBy != "" && item.DecidedBy != d.Actor:
		return refusal("verdict-changed", "item %s is %s; to overrule that, look at it once more, and give the time at which it was judged (--judged-at)", id, now)
	}
	decided, err := apply(ctx, tx, selection{Action: action, AsOf: item.JudgedAt}, d, item)
	if err == nil && decided == 0 {
		return refusal("in-flight", "item %s is being delivered, or changed, at this moment; look at it once more", id)
	}
	return err
}

// decidingLock is "idemesh" and 6, as an advisory lock. A decision shares it from before it takes its time until it is visible.
const decidingLock int64 = 0x6964656d65736806

// apply takes an action on items that tx has locked, and counts those that had not changed and were not being sent.
func apply(ctx context.Context, tx pgx.Tx, s selection, d Decision, locked ...Item) (int64, error) {
	var ids, from, to []string
	for _, item := range locked {
		next, err := item.after(s.Action)
		if err != nil {
			return 0, err
		}
		ids, from, to = append(ids, item.ID), append(from, string(item.State)), append(to, string(next))
	}
	if _, err := tx.Exec(ctx, "SELECT pg_advisory_xact_lock_shared($1)", decidingLock); err != nil {
		return 0, err
	}
	// A plan that was kept from when the table was small would read all of it.
	tag, err := tx.Exec(ctx, itemstate.Decide, pgx.QueryExecModeCacheDescribe, pgx.StrictNamedArgs{
		"action": s.Action, "actor": d.Actor, "note": d.Note, "ids": ids, "from_states": from, "to_states": to, "as_of": s.AsOf, "selection": s.ID,
	})
	return tag.RowsAffected(), err
}

// after returns the state to which an action takes the item, or why it cannot.
func (i Item) after(action Action) (State, error) {
	finished := i.State == Done || i.State == Dismissed
	switch {
	case action.check() != nil:
		return "", action.check()
	case finished && action == Dismiss && i.Overturned:
		return i.State, nil
	case finished:
		return "", refusal("wrong-state", "%s is already %s, which is final", i.ID, i.State)
	case action == Dismiss:
		return Dismissed, nil
	case action == Approve && i.State != Held:
		return "", refusal("wrong-state", "%s is %s and needs no approval; retry sends it again", i.ID, i.State)
	case action == Retry && i.State == Held:
		return "", refusal("wrong-state", "%s is held (%s); approve it to have it sent", i.ID, i.Reason)
	}
	return Queued, nil
}

func (i Item) actions() []Action {
	allowed := []Action{}
	for _, action := range []Action{Approve, Retry, Dismiss} {
		if _, err := i.after(action); err == nil {
			allowed = append(allowed, action)
		}
	}
	return allowed
}

func refusal(code, format string, args ...any) error {
	return problem.New(http.StatusConflict, code, format, args...)
}

package enforce

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgerrcode"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/admission"
)

const (
	// A duplicate looks at its key's row at intervals that grow from firstPause to lastPause.
	firstPause = 5 * time.Millisecond
	lastPause  = 200 * time.Millisecond
	// maxRaces bounds how often a request may find that the row changed under it.
	maxRaces = 10
)

// decision is one of four: an execution to run, an answer to replay, a refusal,
// or the region that holds the key's grant.
type decision struct {
	outcome   outcome
	execution *execution
	answer    claim.Response
	refusal   *problem.Problem
	holder    string
}

// decide claims the key, or else waits for a while to see what becomes of it.
func (rt *Route) decide(ctx context.Context, key keytable.Key, asked payload) decision {
	waiting, cancel := context.WithTimeout(ctx, rt.engine.Config.Requests.Wait)
	defer cancel()
	read, pause, counted := rt.engine.lookUp, firstPause, false
	for races := 0; races < maxRaces; read = rt.engine.read {
		var a decision
		var err error
		if !admission.Of(ctx).Turn(ctx, func() { a, err = rt.look(ctx, read, key, asked, &counted) }) {
			return overloaded
		}
		switch {
		case errors.Is(err, claim.ErrGone):
			races++
		case keytable.SQLState(err) == pgerrcode.LockNotAvailable || err == nil && a.outcome == inFlight:
			select {
			case <-waiting.Done():
				if a.refusal != nil {
					return a
				}
				return rt.engine.busy()
			case <-time.After(pause):
				pause = min(2*pause, lastPause)
			}
		case err != nil:
			return rt.engine.failed(key, err)
		default:
			return a
		}
	}
	return rt.engine.busy()
}

// look reads the key's row, and acts on it. counted is set once the request has been counted as a retry.
func (rt *Route) look(ctx context.Context, read func(context.Context, keytable.Key) (*claim.Row, error), key keytable.Key, asked payload, counted *bool) (decision, error) {
	row, err := read(ctx, key)
	if err != nil {
		return rt.engine.failed(key, err), nil
	}
	phase := rt.engine.phase(row)
	if !*counted && !phase.Vacant() {
		rt.engine.Metrics.retries.Inc()
		*counted = true
	}
	if ctx.Err() != nil || phase == claim.Answered && !admission.Of(ctx).Hold(len(row.Response.Body)) {
		return overloaded, nil
	}
	return rt.act(ctx, key, asked, row, phase)
}

// act takes the step that a row calls for. claim.ErrGone asks for another look.
func (rt *Route) act(ctx context.Context, key keytable.Key, asked payload, row *claim.Row, phase claim.Phase) (decision, error) {
	switch {
	case phase.Vacant() && rt.settings.Quorum:
		return rt.claimGranted(ctx, key, asked, row)
	case phase.Vacant():
		return rt.claim(ctx, key, asked, row, nil)
	case !asked.is(row.Fingerprint) || phase != claim.InDoubt:
		return rt.duplicate(ctx, row, phase, asked), nil
	case rt.settings.Rerun:
		rt.engine.Logger.Warn("running a request again whose outcome is unknown", "key", key.String(), "origin", row.Region)
		return rt.claim(ctx, key, asked, row, nil)
	}
	return outcomeUnknown(), rt.engine.reportLapse(ctx, row)
}

// duplicate answers a request whose key is in use.
func (rt *Route) duplicate(ctx context.Context, row *claim.Row, phase claim.Phase, asked payload) decision {
	e := rt.engine
	switch {
	case !asked.is(row.Fingerprint):
		return decision{outcome: mismatched, refusal: problem.New(e.Config.Requests.MismatchStatus, CodeMismatch,
			"This key was used for a different request. Nothing ran. Repeat that request exactly, or use a new key.")}
	case phase == claim.Answered:
		if row.State == crdt.Completed {
			latestEnd := row.Expiry - rt.settings.TTL.Microseconds() + rt.settings.Timeout.Microseconds()
			e.Router.NoteReplay(ctx, row.Key, latestEnd, row.GaveAnswer)
		}
		return decision{outcome: replayed, answer: row.Response}
	}
	return e.busy()
}

// claim starts an execution in place of the row that was read, which may be nil. hold is nil on a local route.
func (rt *Route) claim(ctx context.Context, key keytable.Key, asked payload, ended *claim.Row, hold *quorum.Hold) (decision, error) {
	c := claim.Claim{Execution: claim.NewExecution(key), Fingerprint: asked.fingerprint, TTL: rt.settings.TTL, IfLost: claim.Hold}
	if rt.settings.Rerun {
		c.IfLost = claim.Rerun
	}
	x := &execution{engine: rt.engine, settings: &rt.settings, id: c.Execution, hold: hold}
	rt.engine.Serving.Begin(x.id)
	err := rt.engine.traced(ctx, checkSpan, func(ctx context.Context) error {
		if hold != nil {
			return x.insertGranted(ctx, c, ended)
		}
		return rt.engine.insert(ctx, rt.engine.rows(key), c, ended)
	})
	x.claimed = time.Now()
	if errors.Is(err, claim.ErrUnsure) {
		rt.engine.background(func() { x.writeOrRetry(ctx, func(ctx context.Context) error { return x.withdraw(ctx, c) }) })
	} else if err != nil {
		rt.engine.Serving.End(x.id)
	}
	return decision{outcome: first, execution: x}, err
}

// insert returns claim.ErrGone if another request got there first.
func (e *Engine) insert(ctx context.Context, rows *claim.Rows, c claim.Claim, ended *claim.Row) error {
	if ended != nil {
		if err := rows.Remove(ctx, ended); err != nil {
			return err
		}
	}
	claimed, err := rows.Claim(ctx, c)
	if err == nil && !claimed {
		e.Metrics.violations.Inc()
		err = claim.ErrGone
	}
	return err
}

// withdraw frees the key of a claim that may have committed, and whose request was refused.
func (x *execution) withdraw(ctx context.Context, c claim.Claim) error {
	if x.hold == nil { // A hold does its own waiting.
		if err := x.engine.awaitClaim(ctx, c); err != nil {
			return err
		}
	}
	switch wasInDoubt, err := x.unclaim(ctx); {
	case wasInDoubt:
		return x.engine.rows(x.id.Key).ReportLate(ctx, x.id, claim.Response{})
	case errors.Is(err, claim.ErrGone):
		return nil
	default:
		return err
	}
}

// awaitClaim waits until a claim has committed or failed. While it waits for a standby no
// deletion can see its row, but a second insert waits for it.
func (e *Engine) awaitClaim(ctx context.Context, c claim.Claim) error {
	tx, err := e.pool.Begin(ctx)
	if err != nil {
		return err
	}
	defer tx.Rollback(ctx)
	_, err = e.rows(c.Key).In(tx).Claim(ctx, c)
	return err
}

// reportLapse asks for the in_doubt item before a retry is told of the doubt. Each region reports only its own.
func (e *Engine) reportLapse(ctx context.Context, row *claim.Row) error {
	if row.Region != e.Config.Region || row.IfLost != claim.Hold {
		return nil
	}
	ctx, cancel := queryContext(ctx)
	defer cancel()
	return e.rows(row.Key).Lapse(ctx, row)
}

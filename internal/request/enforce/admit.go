package enforce

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgerrcode"

	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/problem"
)

const (
	// A duplicate looks at its key's row at intervals that grow from firstPause to lastPause.
	firstPause = 5 * time.Millisecond
	lastPause  = 200 * time.Millisecond
	// maxRaces bounds how often a request may find that the row changed under it.
	maxRaces = 10
)

// admission is one of four: an execution to run, an answer to replay, a refusal,
// or the region that holds the key's grant.
type admission struct {
	outcome   outcome
	execution *execution
	answer    claim.Response
	refusal   *problem.Problem
	holder    string
}

// admit claims the key, or else waits for a while to see what becomes of it.
func (rt *Route) admit(ctx context.Context, key keytable.Key, payload string) admission {
	waiting, cancel := context.WithTimeout(ctx, rt.Config.Requests.Wait)
	defer cancel()
	var retry bool
	defer func() {
		if retry {
			rt.Metrics.retries.Inc()
		}
	}()
	read, pause := rt.lookUp, firstPause
	for races := 0; races < maxRaces; read = rt.read {
		row, err := read(ctx, key)
		if err != nil {
			return rt.failed(key, err)
		}
		phase := rt.phase(row)
		retry = retry || !phase.Vacant()
		a, err := rt.act(ctx, key, payload, row, phase)
		switch {
		case errors.Is(err, claim.ErrGone):
			races++
		case keytable.SQLState(err) == pgerrcode.LockNotAvailable || err == nil && a.outcome == inFlight:
			select {
			case <-waiting.Done():
				if a.refusal != nil {
					return a
				}
				return rt.busy()
			case <-time.After(pause):
				pause = min(2*pause, lastPause)
			}
		case err != nil:
			return rt.failed(key, err)
		default:
			return a
		}
	}
	return rt.busy()
}

// act takes the step that a row calls for. keyrow.ErrGone asks for another look.
func (rt *Route) act(ctx context.Context, key keytable.Key, payload string, row *claim.Row, phase claim.Phase) (admission, error) {
	switch {
	case phase.Vacant() && rt.Quorum:
		return rt.claimGranted(ctx, key, payload, row)
	case phase.Vacant():
		return rt.claim(ctx, key, payload, row)
	case row.Fingerprint != payload:
		return rt.mismatch(), nil
	case phase == claim.Answered:
		return admission{outcome: replayed, answer: row.Response}, nil
	case phase == claim.Running:
		return rt.busy(), nil
	case rt.Rerun:
		rt.Logger.Warn("running a request again whose outcome is unknown", "key", key.String(), "origin", row.Origin)
		return rt.claim(ctx, key, payload, row)
	}
	return unknown(), rt.reportLapse(ctx, row)
}

// claim starts an execution in place of the row that was read, which may be nil.
func (rt *Route) claim(ctx context.Context, key keytable.Key, payload string, ended *claim.Row) (admission, error) {
	c := claim.Claim{Key: key, Fingerprint: payload, TTL: rt.TTL, IfLost: claim.Hold}
	if rt.Rerun {
		c.IfLost = claim.Rerun
	}
	x := &execution{Route: rt}
	err := rt.check(ctx, func(ctx context.Context) (err error) {
		x.id, err = rt.insert(ctx, rt.rows, c, ended)
		return err
	})
	x.claimed = time.Now()
	return admission{outcome: first, execution: x}, err
}

// insert returns keyrow.ErrGone if another request got there first.
func (e *Engine) insert(ctx context.Context, rows *claim.Rows, c claim.Claim, ended *claim.Row) (claim.Execution, error) {
	if ended != nil {
		if err := rows.Remove(ctx, ended); err != nil {
			return claim.Execution{}, err
		}
	}
	id, claimed, err := rows.Claim(ctx, c)
	if err == nil && !claimed {
		e.Metrics.violations.Inc()
		err = claim.ErrGone
	}
	return id, err
}

// reportLapse has the in_doubt item queued by the time that a retry is told.
// Another region's execution is that region's to report.
func (e *Engine) reportLapse(ctx context.Context, row *claim.Row) error {
	if row.Origin != e.Config.Region || row.IfLost != claim.Hold {
		return nil
	}
	ctx, cancel := query(ctx)
	defer cancel()
	return e.rows.Lapse(ctx, row)
}

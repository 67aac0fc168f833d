package enforce

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/request/fingerprint"
	"github.com/idemesh/idemesh/internal/request/requestkey"
	"github.com/idemesh/idemesh/internal/request/tracing"
)

// Transaction is work whose only effects are in the database, so that its key can commit with it.
type Transaction struct {
	requestkey.Fields
	Payload []byte
	Begin   func(context.Context) (pgx.Tx, error)
	Work    func(pgx.Tx) ([]byte, error)
}

// Transact returns the result of t's work, which it runs unless the key has one.
// A refusal is a *problem.Problem.
func (rt *Route) Transact(ctx context.Context, t Transaction) (result []byte, replay bool, err error) {
	key, refusal := rt.Keys.Build(ctx, t.Fields)
	if refusal != nil {
		return nil, false, refusal
	}
	began, a := time.Now(), decision{outcome: unavailable}
	defer func() { rt.engine.record(ctx, key, a.outcome, began) }()
	if err := rt.engine.catchUp(ctx, key); err != nil {
		return nil, false, err
	}
	tx, err := t.Begin(ctx)
	if err != nil {
		return nil, false, fmt.Errorf("begin a transaction: %w", err)
	}
	defer tx.Rollback(ctx)

	// With the scope in it, two scopes that share a table's key are refused, not confused.
	asked := fingerprint.Of([]byte(t.Scope), t.Payload)
	rows := rt.engine.rows(key).In(tx)
	checking, span := rt.engine.Tracer.Start(ctx, checkSpan)
	a, err = rt.decideIn(checking, rows, claim.Claim{Execution: claim.NewExecution(key), Fingerprint: asked, TTL: rt.settings.TTL, IfLost: claim.Hold})
	tracing.End(span, err)
	switch {
	case err != nil:
		return nil, false, fmt.Errorf("claim the key: %w", err)
	case a.outcome != first:
		rt.engine.Metrics.retries.Inc()
		if a.refusal != nil {
			return nil, false, a.refusal
		}
		return a.answer.Body, true, nil
	}

	a.outcome = released
	if result, err = t.Work(tx); err != nil {
		return nil, false, err
	}
	if err := rt.engine.commit(ctx, tx, a.execution, result); err != nil {
		return nil, false, err
	}
	a.outcome = first
	return result, false, nil
}

// catchUp does for work that cannot be forwarded what routing does for a request.
func (e *Engine) catchUp(ctx context.Context, key keytable.Key) error {
	peers, drained := e.Router.PeersToAsk()
	if len(peers) == 0 {
		return nil
	}
	switch _, refusal := e.find(ctx, key, peers, drained...); {
	case refusal == nil || refusal == errUnknownKey:
	case refusal == errPeerUnreachable && e.Config.OnUnreachable == config.Serve:
	default:
		return refusal
	}
	return nil
}

// decideIn needs no loop to wait in: a claim waits for a rival's transaction to end.
func (rt *Route) decideIn(ctx context.Context, rows *claim.Rows, c claim.Claim) (decision, error) {
	for range maxRaces {
		row, err := rows.Read(ctx, c.Key)
		switch phase := rt.engine.phase(row); {
		case err != nil:
			return decision{outcome: unavailable}, err
		case !phase.Vacant():
			return rt.duplicate(ctx, row, phase, payload{fingerprint: c.Fingerprint}), nil
		}
		err = rt.engine.insert(ctx, rows, c, row)
		if err == nil {
			return decision{outcome: first, execution: &execution{id: c.Execution, claimed: time.Now()}}, nil
		}
		if !errors.Is(err, claim.ErrGone) {
			return decision{outcome: unavailable}, err
		}
	}
	return rt.engine.busy(), nil
}

func (e *Engine) commit(ctx context.Context, tx pgx.Tx, x *execution, result []byte) (err error) {
	ctx, span := e.Tracer.Start(ctx, commitSpan)
	defer func() { tracing.End(span, err) }()
	if limit := e.Config.Requests.MaxResponse; len(result) > int(limit) {
		return fmt.Errorf("the result is larger than requests.max_response, which is %v; nothing was committed", limit)
	}
	if _, err := e.rows(x.id.Key).In(tx).Save(ctx, x.id, claim.Response{Status: http.StatusOK, Body: append([]byte{}, result...)}); err != nil {
		return fmt.Errorf("store the result: %w", err)
	}
	if err := tx.Commit(ctx); err != nil {
		return fmt.Errorf("commit: %w", err)
	}
	e.Metrics.pending.Observe(time.Since(x.claimed).Seconds())
	return nil
}

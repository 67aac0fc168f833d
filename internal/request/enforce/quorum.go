package enforce

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
	"github.com/idemesh/idemesh/internal/mesh/quorum/protocol"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/request/tracing"
)

// claimGranted is claim for a quorum route. The grant comes first, so that a
// loser never writes a row, which would replicate as a rival.
func (rt *Route) claimGranted(ctx context.Context, key keytable.Key, asked payload, ended *claim.Row) (decision, error) {
	_, span := rt.engine.Tracer.Start(ctx, "quorum.acquire")
	hold, err := rt.engine.bidder.Acquire(key, rt.settings.TTL)
	if held, lost := errors.AsType[*quorum.HeldError](err); lost {
		span.End()
		return rt.engine.followHolder(ctx, key, held.Grant), nil
	}
	tracing.End(span, err)
	if err != nil {
		return decision{outcome: unavailable, refusal: rt.engine.Router.NoMajority(key, err)}, nil
	}
	a, err := rt.claim(ctx, key, asked, ended, hold)
	if err != nil && !errors.Is(err, claim.ErrUnsure) {
		rt.engine.free(key, hold)
	}
	return a, err
}

// insertGranted commits the row with the record that the grant is used, so that neither is ever there alone.
func (x *execution) insertGranted(ctx context.Context, c claim.Claim, ended *claim.Row) error {
	inserted := false
	err := x.hold.Start(ctx, func(tx pgx.Tx) error {
		err := x.engine.insert(ctx, x.engine.rows(x.id.Key).In(tx), c, ended)
		inserted = err == nil
		return err
	})
	switch {
	case errors.Is(err, quorum.ErrAbandoned):
		return claim.ErrGone
	case err != nil && inserted:
		return fmt.Errorf("%w: %w", claim.ErrUnsure, err)
	}
	return err
}

// releaseGranted deletes the row before it frees the grant, or the deletion could erase the next holder's stored failure.
func (x *execution) releaseGranted(ctx context.Context) (wasInDoubt bool, err error) {
	var gone error
	err = x.hold.Abandon(ctx, func(tx pgx.Tx) (err error) {
		if wasInDoubt, err = x.engine.rows(x.id.Key).In(tx).Release(ctx, x.id); errors.Is(err, claim.ErrGone) {
			gone, err = err, nil
		}
		return err
	})
	if err != nil {
		return false, err
	}
	x.engine.free(x.id.Key, x.hold)
	return wasInDoubt, gone
}

// followHolder sends a loser to the holder's region or, where it may not go,
// brings the key here and has it wait like any duplicate.
func (e *Engine) followHolder(ctx context.Context, key keytable.Key, holder protocol.Grant) decision {
	if e.Router.MayForward(ctx, holder.Region) {
		return decision{outcome: forwarded, holder: holder.Region}
	}
	switch refusal := e.Router.CheckHolder(ctx, key, holder, true); {
	case refusal == nil:
		return decision{outcome: inFlight, refusal: e.Router.HeldBy(holder.Region)}
	case errors.Is(refusal, forward.ErrRowLost):
		return decision{outcome: inDoubt, refusal: refusal}
	default:
		return decision{outcome: unavailable, refusal: refusal}
	}
}

// free gives up the grant of a request that surely did not run.
func (e *Engine) free(key keytable.Key, hold *quorum.Hold) {
	if err := hold.Release(); err != nil {
		e.Logger.Warn("a key's grant is not yet freed in every region", "key", key.String(), "error", err)
	}
}

package idempotency

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/request/enforce"
	"github.com/idemesh/idemesh/internal/request/requestkey"
)

// Beginner is a *pgxpool.Pool or a *pgx.Conn that reaches the region's
// database. Its role needs SELECT, INSERT, UPDATE and DELETE on the table.
type Beginner interface {
	Begin(ctx context.Context) (pgx.Tx, error)
}

// Operation names work that is to be done once.
type Operation struct {
	// Tenant is empty for a single-tenant API.
	Tenant, Scope, Key string
	// Payload is what was asked for. Another payload with the same key is refused.
	Payload []byte
	// TTL is how long the key is kept: by default table.ttl, or else 24 hours.
	TTL time.Duration
	// Table is as in [RouteOptions].
	Table string
}

// Result is what the work returned.
type Result struct {
	Value []byte
	// Replayed is true if the work had been done before, and was not run now.
	Replayed bool
}

// Transact runs work unless op's key has a result. The key, work's writes and
// its result commit together or not at all, so the key is never in doubt: after
// any error, call again. A concurrent call with the key waits for this one.
//
// work must not commit or roll back tx, and should have no effect outside it.
// Its error is returned as it is. Others include [ErrBadKey] and [ErrMismatch].
func (s *Service) Transact(ctx context.Context, db Beginner, op Operation, work func(tx pgx.Tx) ([]byte, error)) (Result, error) {
	if err := checkScope(op.Scope); err != nil {
		return Result{}, err
	}
	return s.transact(ctx, db, s.keySpec(config.Route{Table: op.Table, Scope: op.Scope}), op, work)
}

// Message names one delivery to one consumer.
type Message struct {
	Consumer, ID string
	// TTL is as in [Operation]. Set it above the time for which the broker may redeliver.
	TTL time.Duration
	// Table is as in [RouteOptions].
	Table string
}

// Consume is Transact for a message: it runs work unless this consumer has
// handled this id, and reports whether it had. Acknowledge the message if the error is nil.
func (s *Service) Consume(ctx context.Context, db Beginner, m Message, work func(tx pgx.Tx) error) (duplicate bool, err error) {
	if m.Consumer == "" {
		return false, errors.New(`idempotency: a message needs its consumer's name, such as "ledger"`)
	}
	op := Operation{Scope: "consumer:" + m.Consumer, Key: m.ID, TTL: m.TTL, Table: m.Table}
	spec := s.keySpec(config.Route{Table: op.Table, Scope: op.Scope})
	spec.Tenant = nil
	result, err := s.transact(ctx, db, spec, op, func(tx pgx.Tx) ([]byte, error) { return nil, work(tx) })
	return result.Replayed, err
}

func (s *Service) transact(ctx context.Context, db Beginner, spec requestkey.Spec, op Operation, work func(pgx.Tx) ([]byte, error)) (Result, error) {
	route, err := s.engine.Route(spec, config.Enforcement{TTL: op.TTL})
	if err != nil {
		return Result{}, fmt.Errorf("idempotency: %w", err)
	}
	value, replayed, err := route.Transact(ctx, enforce.Transaction{
		Fields: requestkey.Fields{Tenant: op.Tenant, Scope: op.Scope, Key: op.Key}, Payload: op.Payload, Begin: db.Begin, Work: work,
	})
	return Result{value, replayed}, publicError(err)
}

package idempotency

import (
	"errors"
	"fmt"

	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/enforce"
)

// Test for these with errors.Is.
var (
	// ErrBadKey means that a key or tenant is empty, too long or otherwise not fit to store.
	ErrBadKey = errors.New("idempotency: bad key")
	// ErrMismatch means that the key was used with another payload.
	ErrMismatch = errors.New("idempotency: the key was used for something else")
	// ErrInFlight means that the key's first use has not ended. Try again shortly.
	ErrInFlight = errors.New("idempotency: the key is in use")
	// ErrInDoubt means that the outcome of the key's request is unknown.
	ErrInDoubt = errors.New("idempotency: the key is in doubt")
	// ErrUnknownKey means that no region has the key.
	ErrUnknownKey = errors.New("idempotency: unknown key")
	// ErrAlreadyFinal means that the key has a different answer, which is not a 202.
	ErrAlreadyFinal = errors.New("idempotency: the key has its final answer")
	// ErrAmbiguous means that a final answer names none of the key's runs, by region or by effect.
	ErrAmbiguous = errors.New("idempotency: the answer could belong to more than one run")
)

var errorsByCode = map[string]error{
	"bad-key": ErrBadKey, "bad-tenant": ErrBadKey,
	enforce.CodeMismatch: ErrMismatch, enforce.CodeInFlight: ErrInFlight, enforce.CodeInDoubt: ErrInDoubt,
	enforce.CodeUnknownKey: ErrUnknownKey, enforce.CodeAlreadyFinal: ErrAlreadyFinal, enforce.CodeAmbiguous: ErrAmbiguous,
}

func publicError(err error) error {
	refusal, ok := errors.AsType[*problem.Problem](err)
	if !ok {
		return err
	}
	if known := errorsByCode[refusal.Code]; known != nil {
		return fmt.Errorf("%w: %s", known, refusal.Detail)
	}
	return errors.New("idempotency: " + refusal.Detail)
}

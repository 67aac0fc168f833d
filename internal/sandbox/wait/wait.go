// Package wait polls for a condition, so that its callers never sleep for a
// guessed time.
package wait

import (
	"context"
	"fmt"
	"time"
)

// Patience is how long a test waits. It is generous because it only ever
// delays a failure.
const Patience = time.Minute

// T is the part of testing.TB that waiting needs.
type T interface {
	Helper()
	Fatalf(format string, args ...any)
}

// Until calls check until it returns nil. If ctx ends first, the error holds
// the reason and check's last complaint.
func Until(ctx context.Context, check func() error) error {
	var complaint error
	for pause := 5 * time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		err := check()
		if err == nil {
			return nil
		}
		// A check that ctx cut short says less than the one before it.
		if complaint == nil || ctx.Err() == nil {
			complaint = err
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", context.Cause(ctx), complaint)
		case <-time.After(pause):
		}
	}
}

// NoError fails the test unless check returns nil within Patience.
func NoError(t T, what string, check func() error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	if err := Until(ctx, check); err != nil {
		t.Fatalf("waiting for %s: %v", what, err)
	}
}

// For fails the test unless holds returns true within Patience.
func For(t T, what string, holds func() bool) {
	t.Helper()
	Equal(t, what, true, holds)
}

// Equal fails the test unless get returns want within Patience.
func Equal[V comparable](t T, what string, want V, get func() V) {
	t.Helper()
	NoError(t, what, func() error {
		if got := get(); got != want {
			return fmt.Errorf("got %v, want %v", got, want)
		}
		return nil
	})
}

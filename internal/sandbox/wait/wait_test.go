package wait_test

import (
	"context"
	"errors"
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestGivingUpKeepsTheLastRealComplaint(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	complaints := []error{errors.New("old"), errors.New("new")}
	err := wait.Until(ctx, func() error {
		if len(complaints) == 0 {
			cancel()
			return errors.New("cut short")
		}
		complaint := complaints[0]
		complaints = complaints[1:]
		return complaint
	})
	if !errors.Is(err, context.Canceled) || err.Error() != "context canceled: new" {
		t.Errorf("err = %v", err)
	}
}

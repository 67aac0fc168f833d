package chaos

import (
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
)

// brief has one fault of each kind.
func brief(binary string) plan {
	return plan{seed: 1, faults: len(faultKinds), keys: 12_000, longestFault: 3 * time.Second, binary: binary}
}

func TestPromisesHoldThroughEachKindOfFault(t *testing.T) {
	r := try(t, brief(meshtest.Binary(t)))
	r.expectClean(t)
}

//go:build long

package loadtest

import (
	"testing"
	"time"
)

func TestKilledAgentsOweEachDoubleExecutionOnceLong(t *testing.T) {
	load{length: 3 * time.Minute, rate: 200, slowPerThousand: 3}.run(t)
}

//go:build long

package load

import (
	"testing"
	"time"
)

func TestKilledAgentsOweEachDoubleExecutionOnceLong(t *testing.T) {
	workload{length: 3 * time.Minute, rate: 200, slowPerThousand: 3}.run(t)
}

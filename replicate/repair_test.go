package replicate

import (
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
)

func TestOnlyTheDefaultPeriodOfComparisonsGrowsWithTheirCost(t *testing.T) {
	for _, test := range []struct{ every, took, want time.Duration }{
		{config.DefaultVerifyEvery, time.Second, 10 * time.Minute},
		{config.DefaultVerifyEvery, time.Minute, 2 * time.Hour},
		{config.DefaultVerifyEvery, time.Hour, 6 * time.Hour},
		{15 * time.Minute, time.Minute, 15 * time.Minute},
	} {
		if got := pauseAfterComparing(test.every, test.took); got != test.want {
			t.Errorf("%+v: got %s", test, got)
		}
	}
}

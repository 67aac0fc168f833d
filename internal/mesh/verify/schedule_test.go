package verify

import (
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
)

func TestOnlyTheDefaultPauseGrowsWithTheTable(t *testing.T) {
	for _, c := range []struct{ every, took, want time.Duration }{
		{config.DefaultVerifyEvery, time.Second, 10 * time.Minute},
		{config.DefaultVerifyEvery, time.Minute, 2 * time.Hour},
		{config.DefaultVerifyEvery, time.Hour, 6 * time.Hour},
		{time.Minute, time.Hour, time.Minute},
	} {
		if got := pauseAfter(c.every, c.took); got != c.want {
			t.Errorf("every %v, after %v: got %v, want %v", c.every, c.took, got, c.want)
		}
	}
}

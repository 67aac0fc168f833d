//go:build long

package quorum_test

import (
	"flag"
	"testing"
)

var raceKeys = flag.Int("keys", 100_000, "how many keys to race in each mode: a multiple of 100")

// Whatever its size, the race has 50 faults.
func TestRacingKeysRunOnceUnderFaultsLong(t *testing.T) { raceInBothModes(t, *raceKeys, *raceKeys/100) }

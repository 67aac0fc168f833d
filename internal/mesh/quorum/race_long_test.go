//go:build long

package quorum_test

import (
	"flag"
	"testing"
)

var raceKeys = flag.Int("keys", 100_000, "how many keys to race in each mode: a multiple of 2,000")

func TestRacingKeysRunOnceUnderFaultsLong(t *testing.T) { raceInBothModes(t, *raceKeys, 1000) }

//go:build long

package quorum_test

import (
	"flag"
	"testing"
)

var (
	raceKeys   = flag.Int("keys", 100_000, "how many keys to race in each mode: a multiple of twice the faults")
	raceFaults = flag.Int("faults", 50, "how many faults each mode meets")
	raceSeed   = flag.Int("seed", 0, "varies the order of the faults, their regions, and where each key is sent")
)

func TestRacingKeysRunOnceUnderFaultsLong(t *testing.T) {
	if *raceFaults < 1 || *raceKeys < 4**raceFaults || *raceKeys%(2**raceFaults) != 0 || *raceSeed < 0 {
		t.Fatal("-keys must be a multiple of twice -faults, with at least four keys a fault, and -seed must not be negative")
	}
	raceInBothModes(t, *raceKeys, *raceKeys / *raceFaults / 2, *raceSeed)
}

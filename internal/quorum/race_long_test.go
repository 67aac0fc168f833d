//go:build long

package quorum_test

import "testing"

func TestRacingKeysRunOnceUnderFaultsLong(t *testing.T) { raceInBothModes(t, 100_000, 1000) }

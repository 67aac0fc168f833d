//go:build long

package faults

import "testing"

func TestSlotAdvancesPastAGigabyteOfOtherTablesLong(t *testing.T) { slotAdvancesPast(t, 1024) }

func TestMillionRowTransactionAndPurgeLong(t *testing.T) { largeTransaction(t, 1_000_000) }

func TestFiveMillionRowResyncLong(t *testing.T) { killedResync(t, 5_000_000) }

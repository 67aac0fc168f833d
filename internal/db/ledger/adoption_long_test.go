//go:build long

package ledger

import (
	"testing"
	"time"
)

func TestAMillionRowsAreAdoptedUnderWritesLong(t *testing.T) {
	adoptUnderWrites(t, 1_000_000, 15*time.Minute)
}

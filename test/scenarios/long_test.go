//go:build long

package scenarios

import (
	"testing"
	"time"
)

func TestHundredThousandCopiesAreOneExecutionEachLong(t *testing.T) { adoptCopies(t, 100_000) }

func TestRowHeldForThirtySecondsLong(t *testing.T) { holdRow(t, 30*time.Second) }

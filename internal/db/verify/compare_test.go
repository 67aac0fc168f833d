package verify

import (
	"slices"
	"testing"
)

func TestDifferingRangesComeInLotsByTheirKeysBytes(t *testing.T) {
	of := func(sum string, keyBytes int64) rangeDigest { return rangeDigest{digest{1, sum}, keyBytes} }
	const half = keyBytesAtOnce / 2
	got := differingRanges([2]map[int]rangeDigest{
		// Range 1 is equal, in another encoding. Range 3 is missing here, and range 5 is larger than a lot.
		{1: of("x", 40), 2: of("x", half), 4: of("x", 40), 5: of("x", 3*half), 6: of("x", 40), 7: of("x", 40)},
		{1: of("x", 44), 2: of("y", half), 3: of("y", half), 4: of("y", 40), 5: of("y", 40), 6: of("y", 40)},
	})
	if want := [][]int{{2, 3}, {4}, {5}, {6, 7}}; !slices.EqualFunc(got, want, slices.Equal) {
		t.Errorf("got the lots %v, want %v", got, want)
	}
}

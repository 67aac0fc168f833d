package dashboard

import (
	"encoding/json"
	"testing"
	"time"
)

func TestHistoryKeepsSpikesAndLeavesGapsUnknown(t *testing.T) {
	h := newHistory(time.Now())
	add := func(seconds int, lag time.Duration, applied int64, counting bool) {
		h.add(sample{h.start.Add(time.Duration(seconds) * time.Second), lag, lag > 0, applied, counting})
	}
	add(1, 100*time.Millisecond, 500, true)
	add(2, 3*time.Second, 510, true)
	add(3, 100*time.Millisecond, 540, true)
	add(6, 0, 540, true)             // Lag is unknown.
	add(16, time.Second, 540, false) // The process stalled, and now stands by.

	got, _ := json.Marshal(h.read())
	if want := `{"lag_seconds":[3,null,null,1],"per_second":[20,0,null,null]}`; string(got) != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}

	add(30*24*3600, 2*time.Second, 540, true)
	if lags := h.read().LagSeconds; len(lags) != keptSteps || lags[0] != nil || *lags[keptSteps-1] != 2 {
		t.Errorf("after a month there are %d steps, want the last %d", len(lags), keptSteps)
	}
}

package dashboard

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestAHungRegionGoesStaleAndDelaysNoPage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		calls, outcomes := 0, make(chan error, 1)
		w := &watch{region: "b", ask: func() (regionReport, error) {
			calls++
			return regionReport{Version: "1"}, <-outcomes
		}}
		look := func(after time.Duration, fresh bool, wantCalls int) regionView {
			t.Helper()
			time.Sleep(after)
			start := time.Now()
			view := w.look(t.Context())
			synctest.Wait()
			if view.Fresh != fresh || view.Report == nil || calls != wantCalls || time.Since(start) > 0 {
				t.Fatalf("got %+v after %v and %d calls; want fresh=%v at once after %d", view, time.Since(start), calls, fresh, wantCalls)
			}
			return view
		}

		outcomes <- nil
		look(0, true, 1)
		look(0, true, 1)
		look(time.Second, true, 2)
		look(freshFor, false, 2)
		outcomes <- errors.New("timed out")
		if view := look(time.Second, false, 3); view.failure == nil || view.AgeSeconds != 7 {
			t.Errorf("got %+v, want the failure and the report's age", view)
		}
		outcomes <- nil
		synctest.Wait()
		look(0, true, 3)
	})
}

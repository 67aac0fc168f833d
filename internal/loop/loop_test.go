package loop

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

// play runs a loop whose steps return the given errors, and gives its log and the pause before each later step.
func play(t *testing.T, l Loop, pause time.Duration, errs ...error) (log string, pauses []time.Duration) {
	var out strings.Builder
	l.What, l.Logger = "work", slog.New(slog.NewTextHandler(&out, nil))
	synctest.Test(t, func(t *testing.T) {
		started = time.Now()
		last := started
		l.Run(t.Context(), Every(pause, func(context.Context) error {
			pauses, last = append(pauses, time.Since(last)), time.Now()
			if len(pauses) > len(errs) {
				return ErrDone
			}
			return errs[len(pauses)-1]
		}))
	})
	return out.String(), pauses[1:]
}

func TestBackoffGrowsToALimitAndEndsWithASuccess(t *testing.T) {
	down := errors.New("down")
	_, pauses := play(t, Loop{}, 7*time.Millisecond, down, down, down, down, down, down, down, nil, down)
	for i, millis := range []int{50, 100, 200, 400, 800, 1000, 1000, 7, 50} {
		// After the success it waits for what is left of the period.
		if most := time.Duration(millis) * time.Millisecond; pauses[i] > most || pauses[i] < most/2 && millis != 7 {
			t.Errorf("pause %d is %s, want %s or up to half less", i, pauses[i], most)
		}
	}
}

func TestPeriodsEndTogetherHoweverLongEachStepTakes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		started = time.Now()
		time.Sleep(30 * time.Millisecond)
		var starts []time.Duration
		Loop{}.Run(t.Context(), Every(250*time.Millisecond, func(context.Context) error {
			if starts = append(starts, time.Since(started)/time.Millisecond); len(starts) == 4 {
				return ErrDone
			}
			time.Sleep(time.Duration(len(starts)) * 150 * time.Millisecond)
			return nil
		}))
		if want := []time.Duration{30, 250, 750, 1250}; !slices.Equal(starts, want) {
			t.Errorf("the steps started at %d ms, want %d", starts, want)
		}
	})
}

func TestAFailureIsLoggedWhenItBeginsOrChanges(t *testing.T) {
	down, full := errors.New("down"), errors.New("full")
	log, _ := play(t, Loop{}, time.Second, down, down, ErrNotYet, full, full, nil, full)
	if strings.Count(log, "cannot work; retrying") != 3 || strings.Count(log, "error=full") != 2 {
		t.Errorf("the log is:\n%s", log)
	}
}

func TestAStepWaitsForItsConditionAndIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		started = start
		l := Loop{While: func() bool { return time.Since(start) >= time.Second }, Timeout: time.Minute}
		l.Run(t.Context(), Every(0, func(ctx context.Context) error {
			<-ctx.Done()
			return ErrDone
		}))
		if took := time.Since(start); took != time.Second+time.Minute {
			t.Errorf("the loop took %s", took)
		}
	})
}

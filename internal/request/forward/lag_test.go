package forward

import (
	"testing"
	"time"
)

func TestLagHoveringAroundTheSLODoesNotFlap(t *testing.T) {
	gate := &lagGate{slo: time.Second, recoverAfter: 5 * time.Second}
	const under, over = 990 * time.Millisecond, 1010 * time.Millisecond
	if gate.lagging(under, true, 0) {
		t.Fatal("lagging before any breach")
	}
	now := time.Second
	for ; now <= time.Minute; now += sampleEvery {
		lag := under
		if now%(4*time.Second) == time.Second || now == time.Minute {
			lag = over
		}
		if !gate.lagging(lag, true, now) {
			t.Fatalf("routing went back to normal at %v", now)
		}
	}
	for gate.lagging(under, true, now) {
		now += sampleEvery
	}
	if calm := now - time.Minute; calm != gate.recoverAfter {
		t.Errorf("recovered after %v within the SLO", calm)
	}
}

func TestUnknownLagAndAnSLOOfZeroCountAsLagging(t *testing.T) {
	if !(&lagGate{slo: time.Hour}).lagging(0, false, 0) || !(&lagGate{}).lagging(0, true, 0) {
		t.Error("the peer counts as in sync")
	}
}

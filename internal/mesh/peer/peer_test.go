package peer

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/idemesh/idemesh/internal/problem"
)

func echoNode(secrets ...string) *Node {
	n := New(Options{Region: "b", Secrets: secrets})
	Handle(n, "echo", func(_ context.Context, from, text string) (string, error) {
		if text == "fail" {
			return "", problem.New(http.StatusConflict, "taken", "It is taken.")
		}
		return from + ":" + text, nil
	})
	return n
}

func callerOf(t *testing.T, handler http.Handler, secrets ...string) *Node {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return New(Options{Region: "a", Secrets: secrets, Agents: map[string]string{"b": server.URL, "c": server.URL}})
}

func TestEveryStepOfARotationCanCallItsNeighbours(t *testing.T) {
	steps := [][]string{{"old"}, {"old", "new"}, {"new", "old"}, {"new"}}
	for i, caller := range steps {
		for _, callee := range steps[max(i-1, 0):min(i+2, len(steps))] {
			got, err := Call[string](t.Context(), callerOf(t, echoNode(callee...), caller...), "b", "echo", "hi")
			if err != nil || got != "a:hi" {
				t.Errorf("%v calling %v: %q, %v", caller, callee, got, err)
			}
		}
	}
}

func TestFailedCallsNameTheirCause(t *testing.T) {
	impostor := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte(`"hi"`)) })
	for _, c := range []struct {
		name, region, text, want string
		callee                   http.Handler
	}{
		{"other secret", "b", "hi", "share a secret", echoNode("other")},
		{"other region", "c", "hi", "belongs to the region called", echoNode("s")},
		{"no address", "d", "hi", "set regions.d.agent", echoNode("s")},
		{"unsigned answer", "b", "hi", "not signed", impostor},
		{"too large", "b", strings.Repeat("x", maxRequest), "larger than", echoNode("s")},
	} {
		_, err := Call[string](t.Context(), callerOf(t, c.callee, "s"), c.region, "echo", c.text)
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", c.name, err, c.want)
		}
	}
}

func TestAHandlersProblemReachesTheCaller(t *testing.T) {
	_, err := Call[string](t.Context(), callerOf(t, echoNode("s"), "s"), "b", "echo", "fail")
	if p, ok := errors.AsType[*problem.Problem](err); !ok || p.Status != http.StatusConflict || p.Code != "taken" {
		t.Fatalf("got %v", err)
	}
}

func TestASignatureCoversItsSubjectAndIsSpentOnce(t *testing.T) {
	a, b := New(Options{Region: "a", Secrets: []string{"s"}}), echoNode("s")
	signature := a.Sign("b", "a note", "x", "yz")
	if _, err := b.Verify(signature, "xy", "z"); !errors.Is(err, errForged) {
		t.Errorf("another subject: %v", err)
	}
	if note, err := b.Verify(signature, "x", "yz"); note != "a note" || err != nil {
		t.Errorf("first use: %q, %v", note, err)
	}
	if _, err := b.Verify(signature, "x", "yz"); !errors.Is(err, errReplayed) {
		t.Errorf("second use: %v", err)
	}
}

func TestReplaysAreRefusedWithAClockFiveMinutesOff(t *testing.T) {
	now := time.Now()
	for _, skew := range []time.Duration{-5 * time.Minute, 5 * time.Minute} {
		var guard replayGuard
		if err := guard.admit("p", 1, now.Add(skew), now); err != nil {
			t.Fatalf("skew %v: %v", skew, err)
		}
		for later := time.Duration(0); later < time.Hour; later += time.Minute {
			// A new sender makes the guard forget the stale ones.
			_ = guard.admit(later.String(), 1, now.Add(later), now.Add(later))
			if guard.admit("p", 1, now.Add(skew), now.Add(later)) == nil {
				t.Fatalf("skew %v: replayed after %v", skew, later)
			}
		}
		if guard.sessions["p"] != nil {
			t.Error("a stale sender is still remembered")
		}
	}
}

func TestTheWindowAgreesWithASet(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var w window
		var highest uint64
		spent := map[uint64]bool{}
		for range 50 {
			sequence := rapid.Uint64Range(0, 4).Draw(t, "half")*windowSize/2 + rapid.Uint64Range(1, 4).Draw(t, "offset")
			highest = max(highest, sequence)
			want := !spent[sequence] && highest-sequence < windowSize
			if got := w.spend(sequence); got != want {
				t.Fatalf("spend(%d) = %v", sequence, got)
			}
			spent[sequence] = true
		}
	})
}

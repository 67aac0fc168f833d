package admission

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"github.com/idemesh/idemesh/internal/config"
)

func newGate() *Gate { return New(config.Default().Requests, slog.New(slog.DiscardHandler)) }

// crowd has requests enter and ask for a turn, which they keep until ctx ends. It returns how many have one, and how many were refused.
func crowd(ctx context.Context, g *Gate, name Lane, n int) (checked, refused int) {
	turns, refusals := make(chan bool, n), make(chan bool, n)
	for range n {
		go func() {
			t := g.enter(name, requestCost)
			if t != nil {
				defer t.leave()
			}
			if t == nil || !t.Turn(ctx, func() { turns <- true; <-ctx.Done() }) {
				refusals <- true
			}
		}()
	}
	synctest.Wait()
	return len(turns), len(refusals)
}

func expect[V comparable](t *testing.T, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func TestFloodWaitsInItsOwnLaneAndItsExcessIsRefusedAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGate()
		ctx, leave := context.WithCancel(t.Context())
		defer leave()
		expect(t, "the flood", fmt.Sprint(crowd(ctx, g, Lane{"noisy", "pay"}, 3300)), "128 100")
		expect(t, "another tenant", fmt.Sprint(crowd(ctx, g, Lane{"quiet", "pay"}, 500)), "128 0")
		crowd(ctx, g, Lane{"third", "pay"}, 128)
		crowd(ctx, g, Lane{"fourth", "pay"}, 128)
		expect(t, "a fifth tenant of the scope", fmt.Sprint(crowd(ctx, g, Lane{"fifth", "pay"}, 10)), "0 0")
		expect(t, "another scope", fmt.Sprint(crowd(ctx, g, Lane{"noisy", "refund"}, 10)), "10 0")

		time.Sleep(burst + time.Millisecond)
		expect(t, "more of a long queue that has lasted", fmt.Sprint(crowd(ctx, g, Lane{"quiet", "pay"}, 10)), "0 10")
		expect(t, "more of a short one", fmt.Sprint(crowd(ctx, g, Lane{"fifth", "pay"}, 10)), "0 0")

		time.Sleep(patience)
		synctest.Wait()
		expect(t, "those who still wait", g.used[waiting], 0)
		leave()
		synctest.Wait()
		expect(t, "what is used", g.used, amounts{})
		expect(t, "lanes", len(g.lanes), 0)
	})
}

func TestClientThatLeavesWhileItWaitsIsNeverChecked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, name := newGate(), Lane{"acme", "pay"}
		crowd(t.Context(), g, name, 128)
		ctx, leave := context.WithCancel(t.Context())
		time.AfterFunc(time.Second, leave)
		began := time.Now()
		expect(t, "checked", g.enter(name, 0).Turn(ctx, func() { t.Error("it was checked") }), false)
		expect(t, "its wait", time.Since(began), time.Second)
	})
}

func TestLanesNeverPassTheLimitAndLeaveRoomForANewcomer(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for tenants := 1; tenants <= 20; tenants++ {
		g := newGate()
		for range 5000 {
			g.enter(Lane{Tenant: fmt.Sprint(random.IntN(tenants))}, random.Int64N(1<<20))
		}
		if g.used[memory] > g.limits[memory] || g.used[memory] < g.limits[memory]*7/10 || g.enter(Lane{Tenant: "new"}, 1<<20) == nil {
			t.Errorf("%d tenants hold %d of %d bytes, or have left no room", tenants, g.used[memory], g.limits[memory])
		}
	}
}

func TestLargeAnswerWaitsForRoomButNotUntilItsKeyIsInDoubt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGate()
		hold := func(tenant string) (*Ticket, time.Duration) {
			ticket, began := g.enter(Lane{Tenant: tenant}, 0), time.Now()
			ticket.HoldAnswer(900<<10, 900<<10, began.Add(time.Minute))
			return ticket, time.Since(began)
		}
		var last *Ticket
		for range 12 {
			last, _ = hold("noisy")
		}
		quiet, waited := hold("quiet")
		expect(t, "another tenant's wait", waited, 0)
		quiet.leave()
		time.AfterFunc(time.Second, last.leave)
		_, waited = hold("noisy")
		expect(t, "the wait for one to leave", waited, time.Second)
		_, waited = hold("noisy")
		expect(t, "the wait while none leaves", waited, 30*time.Second)
	})
}

func TestSlowReadersDoNotKeepAnAnswerFromBeingStored(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, began := newGate(), time.Now()
		for range 50 {
			ticket := g.enter(Lane{}, 0)
			ticket.HoldAnswer(900<<10, 900<<10, time.Now().Add(time.Minute))
			go ticket.Send(httptest.NewRecorder(), 900<<10, func() { <-t.Context().Done() })
		}
		expect(t, "the wait", time.Since(began), 0)
		synctest.Wait()
		expect(t, "what is used", g.used, amounts{memory: 50 * 900 << 10})
	})
}

func TestClientThatDoesNotReadIsCutOff(t *testing.T) {
	g, failed := newGate(), make(chan error, 1)
	g.settings.BodyTimeout = time.Millisecond
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		g.Serve(w, r, Lane{}, func(r *http.Request) {
			Of(r.Context()).Send(w, 64<<20, func() {
				_, err := w.Write(make([]byte, 64<<20))
				failed <- err
			})
		})
	}))
	defer server.Close()
	if response, err := server.Client().Post(server.URL, "", nil); err == nil {
		defer response.Body.Close()
	}
	if <-failed == nil {
		t.Error("the answer was sent whole")
	}
}

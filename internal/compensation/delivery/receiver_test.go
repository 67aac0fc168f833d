package delivery_test

import (
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
)

func oneAtATime(c *config.Config) { c.Compensation.Webhook.Concurrency = 1 }

func TestReceiverThatIsGoneGetsNothingUntilAPersonRetriesSlow(t *testing.T) {
	t.Parallel()
	var back atomic.Bool
	r := newReceiver(t, func(w http.ResponseWriter, _ call) {
		if !back.Load() {
			w.WriteHeader(http.StatusGone)
		}
	})
	s := start(t, r, meshtest.Options{Configure: oneAtATime})
	s.chargeTwice("k1", "k2")
	s.await("k1", "dead plain")
	s.await("k2", "queued plain receiver")
	s.A.Stop()
	s.A.Start()
	s.chargeTwice("k3")
	s.await("k3", "queued plain receiver")
	equal(t, "calls", len(r.about("")), 1)

	back.Store(true)
	s.mustDecide("k1", compensation.Retry)
	for _, key := range []string{"k1", "k2", "k3"} {
		s.await(key, "done plain")
	}
}

func TestOverloadedReceiverHoldsBackEveryItemSlow(t *testing.T) {
	t.Parallel()
	statuses := []int{http.StatusBadGateway, http.StatusGatewayTimeout, http.StatusTooManyRequests}
	var calls atomic.Int64
	r := newReceiver(t, func(w http.ResponseWriter, _ call) {
		if n := int(calls.Add(1)); n <= len(statuses) {
			w.WriteHeader(statuses[n-1])
		}
	})
	s := start(t, r, meshtest.Options{Configure: oneAtATime})
	keys := []string{"k1", "k2", "k3", "k4"}
	s.chargeTwice(keys...)
	for _, key := range keys {
		s.await(key, "done plain")
	}
	all := r.about("")
	for i, status := range statuses {
		equal(t, fmt.Sprint("a pause of a second after ", status), all[i+1].at.Sub(all[i].at) >= time.Second, true)
	}
}

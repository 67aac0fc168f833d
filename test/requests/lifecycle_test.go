package requests

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestStoppingAgentEndsStreamsAndWaitsForKeyedRequests(t *testing.T) {
	t.Parallel()
	w := start(t, gateway, meshtest.Options{})
	w.app.On("events", func(w http.ResponseWriter, r *http.Request, _ int) {
		w.(http.Flusher).Flush()
		<-r.Context().Done()
	})
	events, err := requesttest.Client.Do(request{Method: http.MethodGet, Path: "/events", Key: "events"}.Build(t.Context(), w.A))
	must(t, err)
	letGo := w.app.Hold(t, "slow", requesttest.Charge)
	slow := request{Key: "slow"}.Begin(t.Context(), w.A)
	w.app.AwaitRuns(t, "slow", 1)

	stopped := make(chan error, 1)
	go func() { stopped <- w.A.Region.Stop() }()
	_, _ = io.Copy(io.Discard, events.Body) // It ends while the handler is still running.
	letGo()
	equal(t, "the slow answer", (<-slow).Summary(), "201")
	must(t, <-stopped)
	equal(t, "its row", state(w.A, "slow"), "completed")
	equal(t, "whether the grace ran out", strings.Contains(w.A.Log(), "outlasted"), false)
}

func TestAgentThatStartsWithoutItsDatabasePassesAndForwards(t *testing.T) {
	t.Parallel()
	w := start(t, gateway, meshtest.Options{Regions: 2, Dedicated: true, Configure: func(c *config.Config) { c.Routing.LookupTimeout = 2 * time.Second }})
	w.A.Stop()
	server := w.A.Region.DB.Server
	must(t, server.Stop(t.Context()))
	w.A.Launch()
	wait.Equal(t, "traffic that matches no route", 201, func() int { return (<-request{Path: "/other"}.Begin(t.Context(), w.A)).Status })
	request{Key: "k"}.Expect(t, w.A, "503 database-unavailable")
	equal(t, "runs", w.app.Count("k"), 0)

	w.B.Command("failover", "set", "--from", "a", "--to", "b", "--reason", "drill", "--yes")
	request{Key: "k"}.Await(t, w.A, "201")
	retry := request{Key: "k"}.Expect(t, w.A, "201 replayed").Header
	equal(t, "the way", retry.Get("Idemesh-Region")+" "+retry.Get("Idemesh-Route"), "b override")
	equal(t, "ignored forwards", w.B.Metric("idemesh_routing_ignored_forwards_total"), 0)

	must(t, server.Restart(t.Context()))
	wait.Equal(t, "the start", 1, func() float64 { return w.A.Metric("idemesh_started") })
	request{Key: "k"}.Expect(t, w.A, "201 replayed")
}

package requests

import (
	"encoding/hex"
	"io"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"

	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/protobuf/proto"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
)

func TestSpansAreExportedAndCarriedAcrossAForward(t *testing.T) {
	t.Parallel()
	var mu sync.Mutex
	traces := map[string]string{}
	collector := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		var data tracepb.TracesData // The same on the wire as an export request.
		if err := proto.Unmarshal(body, &data); err != nil || r.URL.Path != "/v1/traces" {
			t.Errorf("an export to %s: %v", r.URL.Path, err)
		}
		mu.Lock()
		defer mu.Unlock()
		for _, resource := range data.GetResourceSpans() {
			region := resource.GetResource().GetAttributes()[0].GetValue().GetStringValue() // cloud.region sorts first.
			for _, span := range resource.GetScopeSpans()[0].GetSpans() {
				traces[hex.EncodeToString(span.GetTraceId())] += region + ":" + span.GetName() + " "
			}
		}
	}))
	t.Cleanup(collector.Close)
	_, cache := startRedis(t)
	w := start(t, gateway, meshtest.Options{Regions: 2, Configure: func(c *config.Config) {
		c.LagSLO, c.Tracing.Endpoint, c.Cache.Redis = 0, collector.URL, "redis://"+cache.Addr()
	}})
	w.CutFeeds()
	w.app.On("k", func(w http.ResponseWriter, r *http.Request, _ int) {
		_, _ = io.WriteString(w, r.Header.Get("Traceparent"))
	})
	const firstID = "0123456789abcdef0123456789abcdef"
	first := request{Key: "k", Header: http.Header{"Traceparent": {"00-" + firstID + "-0123456789abcdef-01"}}}.Expect(t, w.A, "200")
	contains(t, first.Body, firstID)
	request{Key: "k"}.Expect(t, w.B, "200 replayed")
	w.Stop()

	mu.Lock()
	defer mu.Unlock()
	contains(t, traces[firstID], "a:cache.deduplication.lookup", "a:db.idempotency.check", "a:transaction.commit")
	delete(traces, firstID)
	equal(t, "other traces", len(traces), 1)
	for _, retry := range traces {
		contains(t, retry, "b:idempotency.request", "a:idempotency.request", "a:db.idempotency.check")
	}
}

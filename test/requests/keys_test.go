package requests

import (
	"bytes"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func upload(key, file string) request {
	var body bytes.Buffer
	form := multipart.NewWriter(&body)
	_ = form.WriteField("purpose", "receipt")
	part, _ := form.CreateFormFile("file", "scan.png")
	_, _ = io.WriteString(part, file)
	_ = form.Close()
	return request{key: key, body: body.String(), header: http.Header{"Content-Type": {form.FormDataContentType()}}}
}

type endless struct{}

func (endless) Read(data []byte) (int, error) {
	return copy(data, bytes.Repeat([]byte{' '}, len(data))), nil
}

func TestKeysAndPayloads(t *testing.T) {
	options := meshtest.Options{Configure: func(c *config.Config) { c.Requests.MaxBody = 64 << 10 }}
	throughBoth(t, options, func(t *testing.T, w *world) {
		t.Run("reordered or respaced JSON and a new multipart boundary are replayed", func(t *testing.T) {
			request{key: "json", body: `{"a":1,"b":[true,"é"]}`}.expect(t, w.A, "201")
			request{key: "json", body: "{ \"b\": [true, \"\\u00e9\"],\r\n\t\"a\": 1 }"}.expect(t, w.A, "201 replayed")
			upload("parts", "pixels").expect(t, w.A, "201")
			upload("parts", "pixels").expect(t, w.A, "201 replayed")
			equal(t, "runs", w.app.count("json")+w.app.count("parts"), 2)
		})
		t.Run("another number, path, query, method or file byte is refused", func(t *testing.T) {
			const body = `{"n":9007199254740992}`
			request{key: "exact", body: body}.expect(t, w.A, "201")
			for _, other := range []request{{body: `{"n":9007199254740993}`}, {body: body, path: "/pay/2"}, {body: body, path: "/pay/?x=1"}, {body: body, method: "PUT"}} {
				other.key = "exact"
				other.expect(t, w.A, "422 key-reused")
			}
			upload("file", "pixels").expect(t, w.A, "201")
			upload("file", "pixelt").expect(t, w.A, "422 key-reused")
			equal(t, "runs", w.app.count("exact")+w.app.count("file"), 2)
		})
		t.Run("a quoted and a bare key are one", func(t *testing.T) {
			request{key: `"quoted"`}.expect(t, w.A, "201")
			request{key: `quoted`}.expect(t, w.A, "201 replayed")
		})
		t.Run("an empty, repeated or overlong key is refused", func(t *testing.T) {
			for _, values := range [][]string{{""}, {`""`}, {"k", "k"}, {strings.Repeat("k", 256)}} {
				request{header: http.Header{"Idempotency-Key": values}}.expect(t, w.A, "400 bad-key")
			}
			request{key: strings.Repeat("k", 255)}.expect(t, w.A, "201")
			request{key: `'); DROP TABLE x; --{"\}`}.expect(t, w.A, "201")
			request{key: `'); DROP TABLE x; --{"\}`}.expect(t, w.A, "201 replayed")
		})
		t.Run("tenants and routes have their own keys, and a tenant is required", func(t *testing.T) {
			request{key: "shared"}.expect(t, w.A, "201")
			request{key: "shared", header: http.Header{tenantHeader: {"other"}}}.expect(t, w.A, "201")
			request{key: "shared", path: "/strict/"}.expect(t, w.A, "201")
			request{key: "shared", header: http.Header{tenantHeader: nil}}.expect(t, w.A, "400 bad-tenant")
			equal(t, "runs", w.app.count("shared"), 3)
		})
		t.Run("a request without a key runs unless the route requires one", func(t *testing.T) {
			request{}.expect(t, w.A, "201")
			request{}.expect(t, w.A, "201")
			request{path: "/strict/"}.expect(t, w.A, "400 missing-key")
		})
		t.Run("four methods have keys", func(t *testing.T) {
			for method, second := range map[string]string{"POST": "201 replayed", "PUT": "201 replayed", "PATCH": "201 replayed", "DELETE": "201 replayed", "GET": "201"} {
				request{key: method, method: method}.expect(t, w.A, "201")
				request{key: method, method: method}.expect(t, w.A, second)
			}
		})
		t.Run("the handler gets the body as it was sent", func(t *testing.T) {
			w.app.on("echo", func(w http.ResponseWriter, r *http.Request, _ int) { _, _ = io.Copy(w, r.Body) })
			q := request{key: "echo", body: `{ "b":1, "a":2 }`, header: http.Header{"Expect": {"100-continue"}}}
			equal(t, "the echo", q.expect(t, w.A, "200").body, q.body)
		})
		t.Run("a body past the size or nesting limit is refused", func(t *testing.T) {
			request{key: "big", body: strings.Repeat(" ", 64<<10+1)}.expect(t, w.A, "413 body-too-large")
			request{key: "big", body: strings.Repeat("[", 60_000)}.expect(t, w.A, "400 body-too-deep")
			built := request{key: "big"}.build(t.Context(), w.A)
			built.Body, built.GetBody, built.ContentLength = io.NopCloser(endless{}), nil, -1
			// The client may find the connection closed before it finds the answer.
			if a, err := send(built); err == nil {
				equal(t, "the answer to an endless body", a.summary(), "413 body-too-large")
			}
			equal(t, "runs", w.app.count("big"), 0)
			request{key: "big", body: strings.Repeat(" ", 64<<10)}.expect(t, w.A, "201")
		})
		t.Run("an expired key runs again, whatever its payload", func(t *testing.T) {
			request{key: "old", path: "/brief/", body: "1"}.expect(t, w.A, "201")
			request{key: "old", path: "/brief/", body: "2"}.await(t, w.A, "201")
			equal(t, "compensations", items(w.A, "old"), "")
		})
	})
}

func TestHeaderNamesAndStatusesAreSettable(t *testing.T) {
	throughBoth(t, meshtest.Options{Configure: func(c *config.Config) {
		c.Gateway.KeyHeader, c.Gateway.Tenant = "Request-Id", config.Tenant{Single: true}
		c.Requests.ReplayHeader, c.Requests.MismatchStatus, c.Requests.InFlightStatus = "Seen-Before", 409, 425
	}}, func(t *testing.T, w *world) {
		q := request{header: http.Header{"Request-Id": {"k"}, tenantHeader: nil}}
		letGo := w.app.hold(t, "k", charge)
		first := q.begin(t.Context(), w.A)
		w.app.awaitRuns(t, "k", 1)
		q.expect(t, w.A, "425 in-flight")
		letGo()
		<-first
		equal(t, "the replay header", q.expect(t, w.A, "201").header.Get("Seen-Before"), "true")
		q.body = "{}"
		q.expect(t, w.A, "409 key-reused")

		for series, want := range map[string]float64{
			"idempotency_retry_count_total":                                   3,
			"idempotency_pending_duration_seconds_count":                      1,
			`idempotency_request_duration_seconds_count{outcome="first"}`:     1,
			`idempotency_request_duration_seconds_count{outcome="replay"}`:    1,
			`idempotency_request_duration_seconds_count{outcome="in_flight"}`: 1,
		} {
			wait.Equal(t, series, want, func() float64 { return w.metric(t, w.A, series) })
		}
		contains(t, w.log(w.A), fmt.Sprintf("key=%q outcome=replay latency_ms=", `"0" "pay" "k"`))
		equal(t, "whether the log holds a body", strings.Contains(w.log(w.A), "ch_1"), false)
	})
}

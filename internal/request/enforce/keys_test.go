package enforce_test

import (
	"bytes"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func upload(key, file string) request {
	var body bytes.Buffer
	form := multipart.NewWriter(&body)
	_ = form.WriteField("purpose", "receipt")
	part, _ := form.CreateFormFile("file", "scan.png")
	_, _ = io.WriteString(part, file)
	_ = form.Close()
	return request{Key: key, Body: body.String(), Header: http.Header{"Content-Type": {form.FormDataContentType()}}}
}

type endless struct{}

func (endless) Read(data []byte) (int, error) {
	return copy(data, bytes.Repeat([]byte{' '}, len(data))), nil
}

func TestKeysAndPayloads(t *testing.T) {
	throughBoth(t, func(c *config.Config) { c.Requests.MaxBody = 64 << 10 }, func(t *testing.T, w *world) {
		t.Run("reordered or respaced JSON and a new multipart boundary are replayed", func(t *testing.T) {
			request{Key: "json", Body: `{"a":1,"b":[true,"é"]}`}.Expect(t, w.A, "201")
			request{Key: "json", Body: "{ \"b\": [true, \"\\u00e9\"],\r\n\t\"a\": 1 }"}.Expect(t, w.A, "201 replayed")
			upload("parts", "pixels").Expect(t, w.A, "201")
			upload("parts", "pixels").Expect(t, w.A, "201 replayed")
			equal(t, "runs", w.app.Count("json")+w.app.Count("parts"), 2)
		})
		t.Run("another number, path, query, method or file byte is refused", func(t *testing.T) {
			const body = `{"n":9007199254740992}`
			request{Key: "exact", Body: body}.Expect(t, w.A, "201")
			for _, other := range []request{{Body: `{"n":9007199254740993}`}, {Body: body, Path: "/pay/2"}, {Body: body, Path: "/pay/?x=1"}, {Body: body, Method: "PUT"}} {
				other.Key = "exact"
				other.Expect(t, w.A, "422 key-reused")
			}
			upload("file", "pixels").Expect(t, w.A, "201")
			upload("file", "pixelt").Expect(t, w.A, "422 key-reused")
			equal(t, "runs", w.app.Count("exact")+w.app.Count("file"), 2)
		})
		t.Run("a quoted and a bare key are one", func(t *testing.T) {
			request{Key: `"quoted"`}.Expect(t, w.A, "201")
			request{Key: `quoted`}.Expect(t, w.A, "201 replayed")
		})
		t.Run("an empty, repeated or overlong key is refused", func(t *testing.T) {
			for _, values := range [][]string{{""}, {`""`}, {"k", "k"}, {strings.Repeat("k", 256)}} {
				request{Header: http.Header{"Idempotency-Key": values}}.Expect(t, w.A, "400 bad-key")
			}
			request{Key: strings.Repeat("k", 255)}.Expect(t, w.A, "201")
			request{Key: `'); DROP TABLE x; --{"\}`}.Expect(t, w.A, "201")
			request{Key: `'); DROP TABLE x; --{"\}`}.Expect(t, w.A, "201 replayed")
		})
		t.Run("tenants and routes have their own keys, and a tenant is required", func(t *testing.T) {
			request{Key: "shared"}.Expect(t, w.A, "201")
			request{Key: "shared", Header: http.Header{requesttest.TenantHeader: {"other"}}}.Expect(t, w.A, "201")
			request{Key: "shared", Path: "/strict/"}.Expect(t, w.A, "201")
			request{Key: "shared", Header: http.Header{requesttest.TenantHeader: nil}}.Expect(t, w.A, "400 bad-tenant")
			equal(t, "runs", w.app.Count("shared"), 3)
		})
		t.Run("a request without a key runs unless the route requires one", func(t *testing.T) {
			request{}.Expect(t, w.A, "201")
			request{}.Expect(t, w.A, "201")
			request{Path: "/strict/"}.Expect(t, w.A, "400 missing-key")
		})
		t.Run("four methods have keys", func(t *testing.T) {
			for method, second := range map[string]string{"POST": "201 replayed", "PUT": "201 replayed", "PATCH": "201 replayed", "DELETE": "201 replayed", "GET": "201"} {
				request{Key: method, Method: method}.Expect(t, w.A, "201")
				request{Key: method, Method: method}.Expect(t, w.A, second)
			}
		})
		t.Run("the handler gets the body as it was sent", func(t *testing.T) {
			w.app.On("echo", func(w http.ResponseWriter, r *http.Request, _ int) { _, _ = io.Copy(w, r.Body) })
			q := request{Key: "echo", Body: `{ "b":1, "a":2 }`, Header: http.Header{"Expect": {"100-continue"}}}
			equal(t, "the echo", q.Expect(t, w.A, "200").Body, q.Body)
		})
		t.Run("a body past the size or nesting limit is refused", func(t *testing.T) {
			request{Key: "big", Body: strings.Repeat(" ", 64<<10+1)}.Expect(t, w.A, "413 body-too-large")
			request{Key: "big", Body: strings.Repeat("[", 60_000)}.Expect(t, w.A, "400 body-too-deep")
			built := request{Key: "big"}.Build(t.Context(), w.A)
			built.Body, built.GetBody, built.ContentLength = io.NopCloser(endless{}), nil, -1
			a, err := requesttest.Send(built)
			must(t, err)
			equal(t, "the answer to an endless body", a.Summary(), "413 body-too-large")
			equal(t, "runs", w.app.Count("big"), 0)
			request{Key: "big", Body: strings.Repeat(" ", 64<<10)}.Expect(t, w.A, "201")
		})
		t.Run("an expired key runs again, whatever its payload", func(t *testing.T) {
			request{Key: "old", Path: "/brief/", Body: "1"}.Expect(t, w.A, "201")
			request{Key: "old", Path: "/brief/", Body: "2"}.Await(t, w.A, "201")
			equal(t, "compensations", w.items("old"), "")
		})
	})
}

func TestHeaderNamesAndStatusesAreSettable(t *testing.T) {
	throughBoth(t, func(c *config.Config) {
		c.Gateway.KeyHeader, c.Gateway.Tenant, c.Gateway.TrustedProxy = "Request-Id", config.Tenant{Single: true}, true
		c.Requests.ReplayHeader, c.Requests.MismatchStatus, c.Requests.InFlightStatus = "Seen-Before", 409, 425
	}, func(t *testing.T, w *world) {
		q := request{Header: http.Header{"Request-Id": {"k"}, requesttest.TenantHeader: nil}}
		letGo := w.app.Hold(t, "k", requesttest.Charge)
		first := q.Begin(t.Context(), w.A)
		w.app.AwaitRuns(t, "k", 1)
		q.Expect(t, w.A, "425 in-flight")
		letGo()
		<-first
		equal(t, "the replay header", q.Expect(t, w.A, "201").Header.Get("Seen-Before"), "true")
		q.Body = "{}"
		q.Expect(t, w.A, "409 key-reused")

		for series, want := range map[string]float64{
			"idempotency_retry_count_total":                                   3,
			"idempotency_pending_duration_seconds_count":                      1,
			`idempotency_request_duration_seconds_count{outcome="first"}`:     1,
			`idempotency_request_duration_seconds_count{outcome="replay"}`:    1,
			`idempotency_request_duration_seconds_count{outcome="in_flight"}`: 1,
		} {
			wait.Equal(t, series, want, func() float64 { return w.metric(t, series) })
		}
		contains(t, w.A.Log(), fmt.Sprintf("key=%q outcome=replay latency_ms=", `"0" "pay" "k"`))
		equal(t, "whether the log holds a body", strings.Contains(w.A.Log(), "ch_1"), false)
	})
}

func TestKeyMayBeInTheBodyOrInAnotherHeader(t *testing.T) {
	throughBoth(t, func(c *config.Config) { c.Requests.MaxBody = 64 << 10 }, func(t *testing.T, w *world) {
		w.app.On(requesttest.AnyKey, func(w http.ResponseWriter, r *http.Request, _ int) { _, _ = io.Copy(w, r.Body) })
		for _, q := range []request{
			{Path: "/json/", Body: `{"payment": {"key": "k", "cents": 5}}`},
			{Path: "/form/", Body: "cents=5&token=k", Header: http.Header{"Content-Type": {"application/x-www-form-urlencoded"}}},
			{Path: "/header/", Body: "5", Header: http.Header{"Request-Id": {"k"}}},
		} {
			q.Key = "ignored-1"
			equal(t, "the body", q.Expect(t, w.A, "200").Body, q.Body)
			q.Key = "ignored-2"
			q.Expect(t, w.A, "200 replayed")
			q.Body = strings.Replace(q.Body, "5", "6", 1)
			q.Expect(t, w.A, "422 key-reused")
		}
		equal(t, "the rows", w.state("k"), "completed,completed,completed")
		request{Path: "/json/", Key: "k", Body: "{}"}.Expect(t, w.A, "400 missing-key")

		// The refusal comes before any of the body does.
		never, stop := io.Pipe()
		defer stop.Close()
		for length, body := range map[int64]io.Reader{1 << 30: never, -1: endless{}} {
			built := request{Path: "/json/", Header: http.Header{"Expect": {"100-continue"}}}.Build(t.Context(), w.A)
			built.Body, built.GetBody, built.ContentLength = io.NopCloser(body), nil, length
			a, err := requesttest.Send(built)
			must(t, err)
			equal(t, "the answer to a vast body", a.Summary(), "413 body-too-large")
		}
	})
}

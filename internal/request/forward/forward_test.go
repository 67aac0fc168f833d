package forward_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/idempotency"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/ledgertest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
)

type request = requesttest.Request

const ignoredForwards = "idemesh_routing_ignored_forwards_total"

// pair starts two regions that never replicate, and so always ask each other. /pay/ and /json/
// are enforced, and /own/ is routed. editA changes the addresses at which b reaches a.
func pair(t *testing.T, editA func(*config.Region)) (app *requesttest.Application, a, b *requesttest.Region) {
	t.Parallel()
	app = requesttest.NewApplication()
	upstream := requesttest.Serve(t, app)
	regions := requesttest.Start(t, 2, func(c *config.Config) {
		c.LagSLO, c.Gateway.Upstream, c.Gateway.Routes = 0, upstream.URL, []config.Route{
			{Match: "/pay/", Scope: "pay", Mode: config.ModeEnforce},
			{Match: "/json/", Scope: "json", Mode: config.ModeEnforce, Key: config.KeySource{JSON: "id"}},
			{Match: "/own/", Scope: "own", Mode: config.ModeRoute},
		}
		if entry := c.Regions["a"]; c.Region == "b" && editA != nil {
			editA(&entry)
			c.Regions = map[string]config.Region{"a": entry, "b": c.Regions["b"]}
		}
	})
	return app, regions[0], regions[1]
}

func withoutGateway(r *config.Region) { r.Gateway = "" }

// expect checks the summary, the serving region and the reason, as in "201 replayed a found_at_peer".
func expect(t *testing.T, q request, door requesttest.Door, want string) requesttest.Answer {
	t.Helper()
	a := q.To(t, door)
	requesttest.Equal(t, "the answer "+a.Body, a.Summary()+" "+a.Header.Get("Idemesh-Region")+" "+a.Header.Get("Idemesh-Route"), want)
	return a
}

// replicate hands a key of the scope pay from one region to another.
func replicate(t *testing.T, key string, from, to *requesttest.Region) {
	record, err := from.Store.Captured(t.Context(), keytable.NewKey("acme", "pay", key))
	if err == nil {
		_, err = to.Store.Merge(t.Context(), record)
	}
	requesttest.Equal(t, "the error", err, nil)
}

func TestDisagreementEndsAfterOneHopAndForgeryIsIgnored(t *testing.T) {
	app, a, b := pair(t, nil)
	// Each region holds a pending row that names the other as its origin.
	for r, origin := range map[*requesttest.Region]string{a: "b", b: "a"} {
		r.DB.Exec(pgtest.Owner, "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('acme', 'pay', 'model', 'h')")
		record, err := r.Store.Captured(t.Context(), keytable.NewKey("acme", "pay", "model"))
		requesttest.Equal(t, "the error", err, nil)
		record.Key, record.Shown.Origin, record.Shown.Editor = keytable.NewKey("acme", "own", "torn"), origin, origin
		record.Shown.Row = record.Shown.Row.With(crdt.Row{Columns: []string{"key", "scope"}, Values: [][]byte{[]byte("torn"), []byte("own")}})
		_, err = r.Store.Merge(t.Context(), record)
		requesttest.Equal(t, "the error", err, nil)
	}
	app.On("torn", requesttest.Answering(http.StatusConflict))
	// A client may name any header as one for the next hop only.
	torn := request{Key: "torn", Path: "/own/", Header: http.Header{"Connection": {"Idemesh-Forward"}}}
	expect(t, torn, a, "409 b pending_at_origin")
	expect(t, torn, b, "409 a pending_at_origin")
	const answered = `idemesh_routing_forwards_total{outcome="answered",peer="%s"}`
	requesttest.Equal(t, "forwards", a.Metric(fmt.Sprintf(answered, "b"))+b.Metric(fmt.Sprintf(answered, "a")), 2)

	request{Key: "k"}.Expect(t, a, "201")
	for _, header := range []string{"a", "", fmt.Sprintf("found_at_peer + v1,a,session,1,%d,AAAA", time.Now().Unix())} {
		expect(t, request{Key: "k", Header: http.Header{"Idemesh-Forward": {header}}}, b, "201 replayed a found_at_peer")
	}
	requesttest.Equal(t, "runs", app.Count("k"), 1)
	requesttest.Equal(t, "forgeries", b.Metric(ignoredForwards), 3)
}

func TestKeyInTheBodyIsFollowedToItsRegion(t *testing.T) {
	_, a, b := pair(t, nil)
	q := request{Path: "/json/", Body: `{"id": "k"}`}
	expect(t, q, a, "201 a new_key")
	expect(t, q, b, "201 replayed a found_at_peer")
	requesttest.Equal(t, "ignored forwards", a.Metric(ignoredForwards), 0)
}

func TestAdviceTakesAKeyInTheBodyFromTheCallOrSaysHowToSendIt(t *testing.T) {
	_, a, b := pair(t, nil)
	request{Path: "/json/", Body: `{"id": "k"}`}.Expect(t, a, "201")
	adviser := requesttest.URL(requesttest.Serve(t, http.HandlerFunc(b.Gateway.ServeDecision)).URL)
	ask := func(key, body string) request {
		return request{Method: http.MethodGet, Key: key, Body: body, Header: http.Header{"X-Forwarded-Method": {"POST"}, "X-Forwarded-Uri": {"/json/"}}}
	}
	requesttest.Contains(t, ask("", "").Expect(t, adviser, "400 missing-key").Body, "JSON member id")
	expect(t, ask("k", ""), adviser, "200 a found_at_peer")
	expect(t, ask("not-the-key", `{"id": "k"}`), adviser, "200 a found_at_peer")
	expect(t, ask("k", `{}`), adviser, "200 b no_key")
}

func TestKeyIsBroughtHereIfItsRegionHasNoGateway(t *testing.T) {
	app, a, b := pair(t, withoutGateway)
	first := request{Key: "k"}.Expect(t, a, "201")
	requesttest.Equal(t, "the retry", expect(t, request{Key: "k"}, b, "201 replayed b merged_from_peer").Body, first.Body)
	requesttest.Equal(t, "runs", app.Count("k"), 1)
}

func TestLookupGoesByTheTableWhileCaptureIsBehind(t *testing.T) {
	app, a, b := pair(t, nil)
	ledgertest.Stall(t, a.DB)
	letGo := app.Hold(t, "k", requesttest.Charge)
	first := request{Key: "k"}.Begin(t.Context(), a)
	app.AwaitRuns(t, "k", 1)
	expect(t, request{Key: "k"}, b, "409 in-flight a pending_at_origin")
	letGo()
	<-first
	expect(t, request{Key: "k"}, b, "201 replayed a found_at_peer")
	requesttest.Equal(t, "runs", app.Count("k"), 1)

	a.DB.Exec(pgtest.Owner, "DELETE FROM idempotency_keys")
	expect(t, request{Key: "k"}, b, "201 b new_key")
}

func TestPeerIsGivenOnlyWhatCaptureHasRead(t *testing.T) {
	app, a, b := pair(t, withoutGateway)
	resume := ledgertest.Stall(t, a.DB)
	request{Key: "k"}.Expect(t, a, "201")
	expect(t, request{Key: "k"}, b, "503 merge-failed b merge_failed")
	requesttest.Equal(t, "entries in b", pgtest.Value[int](b.DB, "SELECT count(*) FROM idemesh.ledger"), 0)
	resume()
	request{Key: "k"}.Await(t, b, "201 replayed")
	requesttest.Equal(t, "runs", app.Count("k"), 1)

	replicate(t, "k", a, b)
	requesttest.Equal(t, "conflicts", pgtest.Value[int](b.DB, "SELECT count(*) FROM idemesh.conflicts"), 0)
}

func TestRetryIsRefusedUntilTheTableHasThePeersRow(t *testing.T) {
	app, a, b := pair(t, withoutGateway)
	// An earlier use of the key leaves b a tombstone, which could explain a row that is not shown.
	b.DB.Exec(pgtest.Owner, "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, state) VALUES ('acme', 'own', 'k', 'h', 'completed')")
	b.DB.Exec(pgtest.Owner, "DELETE FROM idempotency_keys")
	a.DB.Exec(pgtest.Owner, "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, state) VALUES ('acme', 'own', 'k', 'h', 'completed')")
	migration := b.DB.Connect(pgtest.Owner)
	_, err := migration.Exec(t.Context(), "BEGIN; LOCK idempotency_keys IN SHARE MODE")
	requesttest.Equal(t, "the error", err, nil)
	expect(t, request{Key: "k", Path: "/own/"}, b, "503 merge-failed b merge_failed")
	requesttest.Equal(t, "calls of the application", app.Count("k"), 0)
}

func TestPeersRowDoesNotCountOnceItIsDeletedHere(t *testing.T) {
	for name, editA := range map[string]func(*config.Region){"with a gateway": nil, "without one": withoutGateway} {
		t.Run(name, func(t *testing.T) {
			app, a, b := pair(t, editA)
			for _, key := range []string{"deleted", "asked-about"} {
				request{Key: key}.Expect(t, a, "201")
				replicate(t, key, a, b)
				b.DB.Exec(pgtest.Owner, "DELETE FROM idempotency_keys WHERE key = $1", key)
			}
			expect(t, request{Key: "deleted"}, b, "201 b new_key")
			requesttest.StatusOf("asked-about").Expect(t, b, "404 unknown-key")

			// The deletion of a pending row does not end the completion that follows it.
			letGo := app.Hold(t, "slow", requesttest.Charge)
			first := request{Key: "slow"}.Begin(t.Context(), a)
			app.AwaitRuns(t, "slow", 1)
			replicate(t, "slow", a, b)
			b.DB.Exec(pgtest.Owner, "DELETE FROM idempotency_keys WHERE key = 'slow'")
			letGo()
			<-first
			request{Key: "slow"}.Expect(t, b, "201 replayed")
		})
	}
}

func TestATruncationIsNoDeletion(t *testing.T) {
	for name, editA := range map[string]func(*config.Region){"forwarded": nil, "merged": withoutGateway} {
		t.Run(name, func(t *testing.T) {
			app, a, b := pair(t, editA)
			request{Key: "k"}.Expect(t, a, "201")
			replicate(t, "k", a, b)
			b.DB.Exec(pgtest.Owner, "TRUNCATE idempotency_keys")
			request{Key: "k"}.Expect(t, b, "201 replayed")
			requesttest.Equal(t, "runs", app.Count("k"), 1)
		})
	}
}

func TestSignatureHoldsOnlyForTheRequestThatWasForwarded(t *testing.T) {
	// This stands for a's gateway, and keeps the forwards that it gets.
	proofs := make(chan string, 1)
	keeper := requesttest.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		proofs <- r.Header.Get("Idemesh-Forward")
		w.Header().Set("Content-Length", "100")
		_, _ = io.WriteString(w, "{")
	}))
	_, a, b := pair(t, func(a *config.Region) { a.Gateway = keeper.URL })
	q := request{Key: "k", Body: `{"cents": 5}`}
	q.Expect(t, a, "201")
	for name, change := range map[string]func(*request){
		"nothing": func(*request) {},
		"body":    func(q *request) { q.Body = `{"cents": 6}` },
		"key":     func(q *request) { q.Key = "other" },
		"tenant":  func(q *request) { q.Header.Set(requesttest.TenantHeader, "other") },
		"path":    func(q *request) { q.Path = "/pay/?x" },
		"method":  func(q *request) { q.Method = http.MethodPut },
		"note": func(q *request) {
			fields := strings.Split(q.Header.Get("Idemesh-Forward"), ",")
			fields[1] = "b"
			q.Header.Set("Idemesh-Forward", strings.Join(fields, ","))
		},
	} {
		q.Expect(t, b, "502 forward-unanswered") // The keeper's answer breaks off.
		changed := q
		changed.Header = http.Header{"Idemesh-Forward": {<-proofs}}
		change(&changed)
		requesttest.Equal(t, "whether it holds with a change of "+name, changed.To(t, a).Header.Get("Idemesh-Route") == "forwarded", name == "nothing")
	}
}

func TestForwardKeepsTheHeadersThatMakeTheKey(t *testing.T) {
	app, a, b := pair(t, nil)
	service, err := idempotency.Open(t.Context(), idempotency.Options{ConfigFile: b.ConfigFile(), Logger: b.Logger})
	requesttest.Equal(t, "the error", err, nil)
	t.Cleanup(service.Close)
	route, err := service.Route(idempotency.RouteOptions{Scope: "pay"})
	requesttest.Equal(t, "the error", err, nil)

	request{Key: "k", Body: "{}"}.Expect(t, a, "201")
	for _, door := range []requesttest.Door{b, requesttest.URL(requesttest.Serve(t, route.Wrap(app)).URL)} {
		for _, name := range []string{"Idempotency-Key", requesttest.TenantHeader, "Content-Type"} {
			expect(t, request{Key: "k", Body: "{}", Header: http.Header{"Connection": {name}}}, door, "201 replayed a found_at_peer")
		}
	}
}

package requests

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/idemesh/idemesh/idempotency"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/mesh/failover"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestTransactions(t *testing.T) {
	t.Parallel()
	w := start(t, middleware, meshtest.Options{Regions: 2, DDL: "CREATE TABLE ledger (key text)", Configure: func(c *config.Config) { c.LagSLO = 0 }})
	transact := func(r *meshtest.Region, key, payload string, then func() error) (idempotency.Result, error) {
		op := idempotency.Operation{Tenant: "acme", Scope: "credit", Key: key, Payload: []byte(payload)}
		return w.doors[r].service.Transact(t.Context(), r.DB.Pool(pgtest.App), op, func(tx pgx.Tx) ([]byte, error) {
			_, err := tx.Exec(t.Context(), "INSERT INTO ledger VALUES ($1)", key)
			return []byte(`"\u0000"`), errors.Join(err, then())
		})
	}
	succeed := func() error { return nil }
	entries := func(r *meshtest.Region, key string) int {
		return pgtest.Value[int](r.DB, "SELECT count(*) FROM ledger WHERE key = $1", key)
	}

	t.Run("an error or a panic commits nothing", func(t *testing.T) {
		_, err := transact(w.A, "undone", "", func() error { return io.EOF })
		equal(t, "whether the error is the work's", errors.Is(err, io.EOF), true)
		func() {
			defer func() { equal(t, "the panic", recover(), "oops") }()
			_, _ = transact(w.A, "undone", "", func() error { panic("oops") })
		}()
		equal(t, "what is left", fmt.Sprint(state(w.A, "undone"), entries(w.A, "undone")), "0")
		_, err = transact(w.A, "undone", "", succeed)
		must(t, err)
		equal(t, "what is left", fmt.Sprint(state(w.A, "undone"), entries(w.A, "undone")), "completed1")
	})
	t.Run("concurrent calls run once and all get the result", func(t *testing.T) {
		var calls sync.WaitGroup
		for range 20 {
			calls.Go(func() {
				if result, err := transact(w.A, "crowd", "", succeed); err != nil || string(result.Value) != `"\u0000"` {
					t.Errorf("got %q, %v", result.Value, err)
				}
			})
		}
		calls.Wait()
		equal(t, "entries", entries(w.A, "crowd"), 1)
	})
	t.Run("another payload or a bad key is refused", func(t *testing.T) {
		_, err := transact(w.A, "crowd", "other", succeed)
		equal(t, "the error", errors.Unwrap(err), idempotency.ErrMismatch)
		_, err = transact(w.A, "", "", succeed)
		equal(t, "the error", errors.Unwrap(err), idempotency.ErrBadKey)
	})
	t.Run("a lagging region fetches the result", func(t *testing.T) {
		w.CutFeeds()
		_, err := transact(w.A, "far", "", succeed)
		must(t, err)
		result, err := transact(w.B, "far", "", succeed)
		must(t, err)
		equal(t, "replayed, and entries in B", fmt.Sprint(result.Replayed, entries(w.B, "far")), "true 0")
	})
}

func TestTransactionsAndStatusDuringAFailover(t *testing.T) {
	t.Parallel()
	w := start(t, middleware, meshtest.Options{Regions: 2, Configure: func(c *config.Config) {
		c.LagSLO, c.Routing.RecoverAfter, c.OnUnreachable = time.Hour, 0, config.Refuse
	}})
	consume := func(r *meshtest.Region, id string) (duplicate bool, err error) {
		return w.doors[r].service.Consume(t.Context(), r.DB.Pool(pgtest.App), idempotency.Message{Consumer: "ledger", ID: id}, func(pgx.Tx) error { return nil })
	}
	wait.Equal(t, "whether B counts A as lagging", 0, func() float64 { return w.metric(t, w.B, `idemesh_routing_peer_lagging{peer="a"}`) })
	w.CutFeeds()
	_, err := consume(w.A, "before")
	must(t, err)
	request{Key: "paid"}.Expect(t, w.A, "201")
	drainAToB(t, w.B)

	// A is in sync as far as B knows, and is asked only because it is drained.
	requesttest.StatusOf("paid").Await(t, w.B, "200")
	equal(t, "the status's content options", requesttest.StatusOf("paid").To(t, w.B).Header.Get("X-Content-Type-Options"), "nosniff")
	duplicate, err := consume(w.B, "before")
	must(t, err)
	equal(t, "whether B knows A's message", duplicate, true)

	w.A.Stop()
	duplicate, err = consume(w.B, "after")
	must(t, err)
	equal(t, "whether a new message is a duplicate", duplicate, false)
	requesttest.StatusOf("unknown").Expect(t, w.B, "503 region-unreachable")
}

func TestOnlyADrainExcusesASilentPeerFromATransaction(t *testing.T) {
	t.Parallel()
	w := start(t, middleware, meshtest.Options{Regions: 2, Configure: func(c *config.Config) { c.LagSLO, c.OnUnreachable = 0, config.Refuse }})
	consume := func() error {
		_, err := w.doors[w.B].service.Consume(t.Context(), w.B.DB.Pool(pgtest.App), idempotency.Message{Consumer: "ledger", ID: "new"}, func(pgx.Tx) error { return nil })
		return err
	}
	w.A.Stop()
	contains(t, fmt.Sprint(consume()), "cannot be asked")
	drainAToB(t, w.B)
	wait.NoError(t, "a new message", consume)
}

func drainAToB(t *testing.T, via *meshtest.Region) {
	response, err := requesttest.Client.Post(via.AgentURL()+failover.Path, "application/json",
		strings.NewReader(`{"from": "a", "to": "b", "reason": "drill", "author": "test", "force": true}`))
	must(t, err)
	must(t, response.Body.Close())
	equal(t, "the status of the override", response.StatusCode, http.StatusOK)
}

func TestMiddlewareAmongOtherHandlers(t *testing.T) {
	t.Parallel()
	w := start(t, middleware, meshtest.Options{})
	w.A.Config.Gateway.Tenant = config.Tenant{}
	options := idempotency.Options{ConfigFile: w.A.ConfigFile()}
	_, err := wrap(t.Context(), options, w.app)
	contains(t, fmt.Sprint(err), "exactly one of Options.Tenant")

	options.Tenant = func(r *http.Request) (string, error) { return r.Host, nil }
	door, err := wrap(t.Context(), options, w.app)
	must(t, err)
	defer door.service.Close()
	call := func(q request, host string, before func(http.ResponseWriter, *http.Request)) answer {
		r, rec := q.Build(t.Context(), w.A), httptest.NewRecorder()
		r.Host = host
		before(rec, r)
		door.ServeHTTP(rec, r)
		return answer{Status: rec.Code, Header: rec.Header(), Body: rec.Body.String()}
	}
	tag := func(id string) func(http.ResponseWriter, *http.Request) {
		return func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("X-Request-Id", id) }
	}
	call(request{Key: "k"}, "one", tag("1"))
	retry := call(request{Key: "k"}, "one", tag("2"))
	equal(t, "the retry and its own id", retry.Summary()+" "+retry.Header.Get("X-Request-Id"), "201 replayed 2")
	equal(t, "another tenant's answer", call(request{Key: "k"}, "two", tag("3")).Summary(), "201")

	drain := func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) }
	equal(t, "the answer once the body is gone", call(request{Key: "read", Body: "{}"}, "one", drain).Summary(), "500 body-consumed")

	w.app.On("unsure", func(w http.ResponseWriter, r *http.Request, _ int) {
		idempotency.MarkInDoubt(r.Context())
		w.WriteHeader(http.StatusGatewayTimeout)
	})
	request{Key: "unsure"}.Expect(t, w.A, "504")
	request{Key: "unsure"}.Expect(t, w.A, "500 in-doubt")

	// A handler that ignores its interruption may still succeed.
	letGo := w.app.Hold(t, "stubborn", requesttest.Charge)
	q := request{Key: "stubborn", Path: "/hasty/"}
	first := q.Begin(t.Context(), w.A)
	w.app.AwaitRuns(t, q.Key, 1)
	q.Await(t, w.A, "500 in-doubt")
	wait.For(t, "its item", func() bool { return items(w.A, q.Key) != "" })
	letGo()
	equal(t, "the first answer", (<-first).Summary(), "201")
	q.Expect(t, w.A, "201 replayed")
	awaitItems(t, w.A, q.Key, "in_doubt dismissed withdrawn")
	equal(t, "whether the log names the region", strings.Contains(w.log(w.A), "region=a key="), true)
}

func TestADeclaredDoubtWinsOverNotRun(t *testing.T) {
	t.Parallel()
	w := start(t, middleware, meshtest.Options{})
	for key, marks := range map[string][]func(context.Context){
		"doubt-first": {idempotency.MarkInDoubt, idempotency.MarkNotRun},
		"doubt-last":  {idempotency.MarkNotRun, idempotency.MarkInDoubt},
	} {
		w.app.On(key, func(w http.ResponseWriter, r *http.Request, _ int) {
			for _, mark := range marks {
				mark(r.Context())
			}
			w.WriteHeader(http.StatusBadGateway)
		})
		request{Key: key}.Expect(t, w.A, "502")
		request{Key: key}.Expect(t, w.A, "500 in-doubt")
	}

	// An answer that is cut short casts no doubt on a request that did not run.
	q := request{Key: "cut"}
	w.app.Hold(t, q.Key, func(w http.ResponseWriter, r *http.Request, _ int) {
		idempotency.MarkNotRun(r.Context())
		w.Header().Set("Content-Length", "100")
		w.WriteHeader(http.StatusBadGateway)
	})()
	<-q.Begin(t.Context(), w.A)
	q.Expect(t, w.A, "201")
}

func TestARegistererServesAgainAfterAFailureOrClose(t *testing.T) {
	t.Parallel()
	w := start(t, middleware, meshtest.Options{Regions: 2})
	registry := prometheus.NewRegistry()
	options := idempotency.Options{ConfigFile: w.A.ConfigFile(), Registerer: registry, Logger: slog.New(slog.DiscardHandler)}
	registered := func() bool {
		families, err := registry.Gather()
		must(t, err)
		return len(families) > 0
	}

	// Overrides are read after the first metrics have been registered.
	w.A.DB.Exec(pgtest.Owner, "ALTER TABLE idemesh.override_events RENAME TO away")
	_, err := idempotency.Open(t.Context(), options)
	contains(t, fmt.Sprint(err), "override")
	equal(t, "whether a failure leaves metrics", registered(), false)
	w.A.DB.Exec(pgtest.Owner, "ALTER TABLE idemesh.away RENAME TO override_events")

	for range 2 {
		service, err := idempotency.Open(t.Context(), options)
		must(t, err)
		equal(t, "whether there are metrics", registered(), true)
		service.Close()
		equal(t, "whether Close leaves metrics", registered(), false)
	}
}

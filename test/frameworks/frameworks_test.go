package frameworks

import (
	"io"
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/gin-gonic/gin"
	"github.com/go-chi/chi/v5"
	chimiddleware "github.com/go-chi/chi/v5/middleware"
	"github.com/labstack/echo/v4"
	echomiddleware "github.com/labstack/echo/v4/middleware"

	"github.com/idemesh/idemesh/idempotency"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
)

// shop has one handler for each framework. A request's query says how its payment ends.
type shop struct {
	payments *idempotency.Route
	runs     atomic.Int64
}

func newShop(t *testing.T) *shop {
	gin.SetMode(gin.ReleaseMode)
	region := requesttest.Start(t, 1, func(c *config.Config) {
		c.Gateway.Upstream, c.Gateway.Routes = requesttest.Serve(t, http.NotFoundHandler()).URL, []config.Route{{Match: "/unused", Mode: config.ModeRoute}}
	})[0]
	keys, err := idempotency.Open(t.Context(), idempotency.Options{ConfigFile: region.ConfigFile(), Logger: region.Logger, SingleTenant: true})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(keys.Close)
	s := &shop{}
	if s.payments, err = keys.Route(idempotency.RouteOptions{Scope: "pay"}); err != nil {
		t.Fatal(err)
	}
	return s
}

func (s *shop) charge(r *http.Request) (status int) {
	s.runs.Add(1)
	switch r.URL.RawQuery {
	case "declined":
		return http.StatusPaymentRequired
	case "panic":
		panic("after the charge")
	}
	return http.StatusCreated
}

func (s *shop) plain(w http.ResponseWriter, r *http.Request) { http.Error(w, "done", s.charge(r)) }

func (s *shop) gin(c *gin.Context) { c.JSON(s.charge(c.Request), "done") }

func (s *shop) echo(c echo.Context) error {
	if status := s.charge(c.Request()); status != http.StatusCreated {
		return echo.NewHTTPError(status)
	}
	return c.JSON(http.StatusCreated, "done")
}

// twice sends a payment and its retry, which must make one run.
func (s *shop) twice(t *testing.T, door requesttest.URL, ending, first, retry string) (a, b requesttest.Answer) {
	t.Helper()
	q, before := requesttest.Request{Path: "/payments?" + ending, Key: t.Name() + ending}, s.runs.Load()
	a, b = q.Expect(t, door, first), q.Expect(t, door, retry)
	requesttest.Equal(t, "runs", s.runs.Load()-before, 1)
	return a, b
}

func serve(t *testing.T, router http.Handler) requesttest.URL {
	return requesttest.URL(requesttest.Serve(t, router).URL)
}

func TestRecipesStoreAndReplayWhatTheHandlerAnswered(t *testing.T) {
	s := newShop(t)
	byChi, byGin, byEcho := chi.NewRouter(), gin.New(), echo.New()
	byChi.Use(chimiddleware.Recoverer)
	mountChi(byChi, s.payments, func(next http.Handler) http.Handler { return next }, s.plain)
	byGin.Use(gin.RecoveryWithWriter(io.Discard))
	mountGin(byGin, s.payments, func(*gin.Context) {}, s.gin)
	byEcho.Logger.SetOutput(io.Discard)
	byEcho.Use(echomiddleware.Recover())
	mountEcho(byEcho, s.payments, func(next echo.HandlerFunc) echo.HandlerFunc { return next }, s.echo)

	for name, router := range map[string]http.Handler{"chi": byChi, "gin": byGin, "echo": byEcho} {
		t.Run(name, func(t *testing.T) {
			door := serve(t, router)
			for ending, status := range map[string]string{"paid": "201", "declined": "402"} {
				if first, replay := s.twice(t, door, ending, status, status+" replayed"); first.Body == "" || replay.Body != first.Body {
					t.Errorf("%s: %q was replayed as %q", ending, first.Body, replay.Body)
				}
			}
			s.twice(t, door, "panic", "500", "500 in-doubt")
		})
	}
}

func TestAnswerThatPassesTheMiddlewareByIsNeverAnEmptySuccess(t *testing.T) {
	s := newShop(t)
	t.Run("echo.WrapMiddleware alone", func(t *testing.T) {
		router := echo.New()
		router.POST("/payments", s.echo, echo.WrapMiddleware(s.payments.Wrap))
		s.twice(t, serve(t, router), "declined", "500 in-doubt", "500 in-doubt")
	})
	t.Run("a gin bridge that keeps gin's writer", func(t *testing.T) {
		router := gin.New()
		router.POST("/payments", func(c *gin.Context) {
			s.payments.Wrap(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
				c.Request = r
				c.Next()
			})).ServeHTTP(c.Writer, c.Request)
			c.Abort()
		}, s.gin)
		first, _ := s.twice(t, serve(t, router), "paid", "201", "500 in-doubt")
		requesttest.Equal(t, "the first body", first.Body, `"done"`)
	})
}

package frameworks

import (
	"net/http"

	"github.com/gin-gonic/gin"
	"github.com/go-chi/chi/v5"
	"github.com/labstack/echo/v4"

	"github.com/idemesh/idemesh/idempotency"
)

// The bodies of these functions are the code in docs/how-to/middleware.md.

func mountChi(router chi.Router, payments *idempotency.Route, authenticate func(http.Handler) http.Handler, capture http.HandlerFunc) {
	router.With(authenticate, payments.Wrap).Post("/payments", capture)
}

func mountGin(router *gin.Engine, payments *idempotency.Route, authenticate, capture gin.HandlerFunc) {
	keyed := gin.New()
	keyed.POST("/payments", capture)
	router.POST("/payments", authenticate, gin.WrapH(payments.Wrap(keyed)))
}

func mountEcho(router *echo.Echo, payments *idempotency.Route, authenticate echo.MiddlewareFunc, capture echo.HandlerFunc) {
	keyed := func(next echo.HandlerFunc) echo.HandlerFunc {
		wrapped := echo.WrapMiddleware(payments.Wrap)(func(c echo.Context) error {
			if err := next(c); err != nil {
				c.Error(err) // Write it now, so that it is stored.
			}
			return nil
		})
		return func(c echo.Context) error {
			defer c.SetResponse(c.Response()) // Recover must reach the client.
			return wrapped(c)
		}
	}
	router.POST("/payments", capture, authenticate, keyed)
}

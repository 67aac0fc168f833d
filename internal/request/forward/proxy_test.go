package forward_test

import (
	"crypto/tls"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"sync/atomic"
	"testing"

	"github.com/idemesh/idemesh/internal/request/forward"
)

func TestOverTLSOnlyAFailedHandshakeIsNotSent(t *testing.T) {
	for name, c := range map[string]struct {
		start   func(*httptest.Server)
		notSent bool
	}{
		"a server without TLS": {(*httptest.Server).Start, true},
		"no version in common": {func(s *httptest.Server) {
			s.TLS = &tls.Config{MinVersion: tls.VersionTLS10, MaxVersion: tls.VersionTLS10}
			s.StartTLS()
		}, true},
		"HTTP/1 broken off": {(*httptest.Server).StartTLS, false},
		"HTTP/2 broken off": {func(s *httptest.Server) { s.EnableHTTP2 = true; s.StartTLS() }, false},
	} {
		t.Run(name, func(t *testing.T) {
			var ran atomic.Bool
			server := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
				ran.Store(true)
				panic(http.ErrAbortHandler)
			}))
			server.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, 0)
			c.start(server)
			defer server.Close()

			var failure error
			proxy := forward.NewProxy(&url.URL{Scheme: "https", Host: server.Listener.Addr().String()}, server.Client().Transport, slog.New(slog.DiscardHandler))
			proxy.ErrorHandler = func(_ http.ResponseWriter, _ *http.Request, err error) { failure = err }
			proxy.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/payments", nil))
			if failure == nil || forward.NotSent(failure) != c.notSent || ran.Load() == c.notSent {
				t.Errorf("got %v; not sent: %t, ran: %t", failure, forward.NotSent(failure), ran.Load())
			}
		})
	}
}

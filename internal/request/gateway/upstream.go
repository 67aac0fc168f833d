package gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/enforce"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/request/requestkey"
)

const (
	// outcomeHeader lets the application say what its status cannot.
	outcomeHeader = "Idemesh-Outcome"
	// unkeyedGrace is how long a request without a key may delay a shutdown, unless it is a stream.
	unkeyedGrace = 25 * time.Second
)

// upstream calls the application. It tells enforcement when a request did not run, or may have.
type upstream struct {
	config *config.Config
	logger *slog.Logger
	target *url.URL
	// careful carries enforced requests, and reused all others.
	reused  *forward.Transport
	careful carefulTransport
	unkeyed *httputil.ReverseProxy

	stopping context.Context
	stop     context.CancelFunc
}

func newUpstream(cfg *config.Config, logger *slog.Logger) (*upstream, error) {
	target, err := url.Parse(cfg.Gateway.Upstream)
	if err != nil {
		return nil, err
	}
	transport := func() *http.Transport {
		return &http.Transport{
			DialContext:         (&net.Dialer{Timeout: 5 * time.Second}).DialContext,
			TLSClientConfig:     &tls.Config{ClientSessionCache: tls.NewLRUClientSessionCache(0), MinVersion: tls.VersionTLS12},
			TLSHandshakeTimeout: 5 * time.Second,
			MaxIdleConnsPerHost: 1024,
			// Below the keep-alive of common servers. A request that meets their
			// closing of a connection fails, since it may not be sent again.
			IdleConnTimeout:    1500 * time.Millisecond,
			DisableCompression: true,
		}
	}
	u := &upstream{config: cfg, logger: logger, target: target, reused: forward.WithGRPC(transport()), careful: newCarefulTransport(transport())}
	u.unkeyed = u.proxy(u.reused, 0)
	u.stopping, u.stop = context.WithCancel(context.Background())
	return u, nil
}

// proxy returns a proxy that reads ahead in each answer by at most so many bytes.
func (u *upstream) proxy(transport http.RoundTripper, ahead config.Bytes) *httputil.ReverseProxy {
	proxy := forward.NewProxy(u.target, transport, u.logger)
	proxy.ErrorHandler = u.explainFailure
	proxy.ModifyResponse = func(resp *http.Response) error {
		u.takeOutcome(resp)
		return forward.ReadAhead(resp, int64(ahead))
	}
	return proxy
}

// routed serves the keyed requests of a route with mode route. An answer of unknown length streams.
func (u *upstream) routed(timeout time.Duration) forward.Handler {
	proxy := u.proxy(u.reused, u.config.Requests.MaxResponse)
	return func(w http.ResponseWriter, r *http.Request, _ keytable.Key) {
		if timeout > 0 {
			ctx, cancel := context.WithTimeout(r.Context(), timeout)
			defer cancel()
			r = r.WithContext(ctx)
		}
		proxy.ServeHTTP(w, r)
	}
}

// enforced serves a request whose key has been claimed.
func (u *upstream) enforced() http.Handler {
	proxy := u.proxy(u.careful, 0) // Enforcement holds the answer back.
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer func() {
			switch panicked := recover(); {
			case panicked == http.ErrAbortHandler && enforce.Retract(w): //nolint:errorlint // net/http compares it in the same way.
				u.explainFailure(w, r, errors.New("the answer broke off"))
			case panicked != nil:
				panic(panicked)
			}
		}()
		proxy.ServeHTTP(w, requestkey.Rewindable(r))
	})
}

// serveUnkeyed passes on a request that has no key.
func (u *upstream) serveUnkeyed(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	var streaming atomic.Bool
	defer context.AfterFunc(u.stopping, func() {
		// A stream gets one more second, since a short answer may have an unknown length too.
		for last, deadline := false, time.Now().Add(unkeyedGrace); !last && ctx.Err() == nil && time.Now().Before(deadline); loop.Sleep(ctx, time.Second) {
			last = streaming.Load()
		}
		cancel()
	})()
	proxy := *u.unkeyed
	proxy.ModifyResponse = func(resp *http.Response) error {
		delete(resp.Header, outcomeHeader)
		streaming.Store(resp.ContentLength < 0)
		return nil
	}
	proxy.ServeHTTP(w, r.WithContext(ctx))
}

// takeOutcome acts on outcomeHeader, and removes it.
func (u *upstream) takeOutcome(resp *http.Response) {
	for _, value := range resp.Header[outcomeHeader] {
		switch strings.ToLower(value) {
		case "not-run":
			enforce.MarkNotRun(resp.Request.Context())
		case "unknown":
			enforce.MarkInDoubt(resp.Request.Context())
		default:
			u.logger.Warn("ignored the upstream's " + outcomeHeader + " header, which must be not-run or unknown")
		}
	}
	delete(resp.Header, outcomeHeader)
}

// explainFailure answers for an application that did not. The mark keeps that answer from being stored as its own.
func (u *upstream) explainFailure(w http.ResponseWriter, r *http.Request, err error) {
	ctx := r.Context()
	if !errors.Is(err, context.Canceled) {
		u.logger.Warn("the upstream failed", "error", err)
	}
	switch {
	case forward.NotSent(err):
		enforce.MarkNotRun(ctx)
		problem.Write(w, problem.New(http.StatusBadGateway, "upstream-unreachable", "The application cannot be reached. Nothing ran."))
	case errors.Is(context.Cause(ctx), context.DeadlineExceeded):
		enforce.MarkInDoubt(ctx)
		problem.Write(w, problem.New(http.StatusGatewayTimeout, "upstream-timeout", "The application did not answer in time. The request may have run."))
	default:
		enforce.MarkInDoubt(ctx)
		problem.Write(w, problem.New(http.StatusBadGateway, "upstream-unanswered", "The application gave no answer, or only part of one. The request may have run."))
	}
}

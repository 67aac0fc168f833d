package forward

import (
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
)

// NewProxy returns a proxy to target. The caller sets its ErrorHandler.
func NewProxy(target *url.URL, transport http.RoundTripper, logger *slog.Logger) *httputil.ReverseProxy {
	if target.Scheme == "https" {
		transport = handshakes{transport}
	}
	return &httputil.ReverseProxy{
		Rewrite:    func(r *httputil.ProxyRequest) { rewrite(r, target) },
		Transport:  transport,
		BufferPool: buffers{},
		ErrorLog:   slog.NewLogLogger(logger.Handler(), slog.LevelDebug),
	}
}

func rewrite(r *httputil.ProxyRequest, target *url.URL) {
	// Put back what ReverseProxy takes out: the application sees what it would without us.
	r.Out.URL.RawQuery = r.In.URL.RawQuery
	r.SetURL(target)
	r.Out.Host = r.In.Host
	in, out := r.In.Header, r.Out.Header
	for _, name := range [...]string{"Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto"} {
		if values, ok := in[name]; ok {
			out[name] = values
		}
	}
	if client, _, err := net.SplitHostPort(r.In.RemoteAddr); err == nil {
		if earlier := in["X-Forwarded-For"]; len(earlier) > 0 {
			client = strings.Join(earlier, ", ") + ", " + client
		}
		out["X-Forwarded-For"] = []string{client}
	}
	if r.In.TLS != nil && out["X-Forwarded-Proto"] == nil {
		out["X-Forwarded-Proto"] = []string{"https"}
	}

	// When a reused connection dies, Transport silently resends a request that
	// has one of these headers, which would run it twice. It knows them only in
	// this spelling, while to the receiver case means nothing.
	for _, name := range [...]string{"Idempotency-Key", "X-Idempotency-Key"} {
		if values, ok := out[name]; ok {
			delete(out, name)
			out[strings.ToLower(name)] = values
		}
	}
}

// NotSent reports whether a proxy's error proves that the request never left.
// After any other error it may have run.
func NotSent(err error) bool {
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "dial" {
		return true
	}
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	return untrusted || errors.Is(err, errHandshake)
}

var errHandshake = errors.New("the TLS handshake failed")

// handshakes marks the error of a request that a failed handshake kept from
// leaving. The error alone cannot tell: most can also end a connection in use.
type handshakes struct{ http.RoundTripper }

func (h handshakes) RoundTrip(r *http.Request) (*http.Response, error) {
	var failed, connected atomic.Bool
	response, err := h.RoundTripper.RoundTrip(r.WithContext(httptrace.WithClientTrace(r.Context(), &httptrace.ClientTrace{
		TLSHandshakeDone: func(_ tls.ConnectionState, err error) { failed.Store(err != nil) },
		// A request may leave on another connection than the one dialled for it.
		GotConn: func(httptrace.GotConnInfo) { connected.Store(true) },
	})))
	if err != nil && failed.Load() && !connected.Load() {
		err = fmt.Errorf("%w: %w", errHandshake, err)
	}
	return response, err
}

const bufferSize = 32 << 10

var bufferPool = sync.Pool{New: func() any { return new([bufferSize]byte) }}

// buffers spares ReverseProxy its largest allocation.
type buffers struct{}

func (buffers) Get() []byte  { return bufferPool.Get().(*[bufferSize]byte)[:] }
func (buffers) Put(b []byte) { bufferPool.Put((*[bufferSize]byte)(b)) }

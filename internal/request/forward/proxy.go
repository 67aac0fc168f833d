package forward

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/idemesh/idemesh/internal/request/admission"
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

// ReadAhead reads up to limit bytes of an answer of known length before the proxy sends its headers, if there
// is memory for them. An answer that breaks off there can still be replaced by an error.
func ReadAhead(resp *http.Response, limit int64) error {
	n := min(resp.ContentLength, limit)
	if n <= 0 || !admission.Of(resp.Request.Context()).TryHold(n) {
		return nil
	}
	start := bytes.NewBuffer(make([]byte, 0, n+bytes.MinRead))
	if _, err := start.ReadFrom(io.LimitReader(resp.Body, n)); err != nil {
		return fmt.Errorf("the answer broke off: %w", err)
	}
	resp.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(start, resp.Body), resp.Body}
	return nil
}

// Transport sends gRPC over HTTP/2, with or without TLS, and all else over HTTP/1.1.
type Transport struct{ plain, grpc *http.Transport }

// WithGRPC adds gRPC to a transport that has not been used yet.
func WithGRPC(plain *http.Transport) *Transport {
	grpc := plain.Clone()
	grpc.Protocols, grpc.TLSNextProto = new(http.Protocols), nil
	grpc.Protocols.SetHTTP2(true)
	grpc.Protocols.SetUnencryptedHTTP2(true)
	return &Transport{plain, grpc}
}

// IsGRPC is false for gRPC-Web, which is ordinary HTTP.
func IsGRPC(r *http.Request) bool {
	if r.ProtoMajor != 2 {
		return false
	}
	suffix, found := strings.CutPrefix(r.Header.Get("Content-Type"), "application/grpc")
	return found && !strings.HasPrefix(suffix, "-")
}

// RoundTrip implements http.RoundTripper.
func (t *Transport) RoundTrip(r *http.Request) (*http.Response, error) {
	if IsGRPC(r) {
		return t.grpc.RoundTrip(r)
	}
	return t.plain.RoundTrip(r)
}

// CloseIdleConnections closes those of both protocols.
func (t *Transport) CloseIdleConnections() {
	t.plain.CloseIdleConnections()
	t.grpc.CloseIdleConnections()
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

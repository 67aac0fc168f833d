package gateway

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/admission"
	"github.com/idemesh/idemesh/internal/request/fingerprint"
	"github.com/idemesh/idemesh/internal/request/forward"
)

const (
	authTimeout   = 5 * time.Second
	maxAuthAnswer = 1 << 20
)

// aboutTheRequest are headers that describe the client's own body or resource, and would mislead the endpoint.
var aboutTheRequest = []string{
	"Content-Encoding", "Content-Length", "Expect", "Range", "Idemesh-Forward", "Connection", "Upgrade",
	"If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since", "If-Range",
}

var (
	// errAllowed keeps the proxy from sending the endpoint's answer to the client.
	errAllowed         = errors.New("allowed")
	errAuthUnavailable = problem.New(http.StatusServiceUnavailable, "auth-unavailable",
		"The caller cannot be authenticated at present. Nothing ran. Retry with the same key.").RetryAfter(time.Second)
)

// authenticator asks gateway.auth who a request comes from. It asks about
// forwarded requests too, so no peer's word for a tenant is ever taken.
type authenticator struct {
	proxy *httputil.ReverseProxy
	gate  *admission.Gate
	// tenantHeader is empty unless the endpoint names the tenant.
	tenantHeader string
	logger       *slog.Logger
}

func newAuthenticator(settings *config.Gateway, transport http.RoundTripper, gate *admission.Gate, logger *slog.Logger) (*authenticator, error) {
	endpoint, err := url.Parse(settings.Auth.URL)
	if err != nil {
		return nil, err
	}
	proxy := forward.NewProxy(endpoint, transport, logger)
	rewrite := proxy.Rewrite
	proxy.Rewrite = func(r *httputil.ProxyRequest) {
		rewrite(r)
		call := r.Out
		call.Method, call.URL, call.Host, call.ProtoMajor = http.MethodGet, endpoint, "", 1
		call.Body, call.ContentLength, call.TransferEncoding, call.Trailer = nil, 0, nil, nil
		for _, name := range aboutTheRequest {
			call.Header.Del(name)
		}
		call.Header.Set("X-Forwarded-Method", r.In.Method)
		call.Header.Set("X-Forwarded-Uri", r.In.URL.RequestURI())
		call.Header.Set("X-Forwarded-Host", r.In.Host)
	}
	return &authenticator{proxy: proxy, gate: gate, tenantHeader: settings.Tenant.Header, logger: logger}, nil
}

// authenticate returns r with the tenant that the endpoint named, or nil once it has refused r.
func (a *authenticator) authenticate(w http.ResponseWriter, r *http.Request) (allowed *http.Request) {
	proxy := *a.proxy
	proxy.ModifyResponse = func(resp *http.Response) error {
		tenant, err := a.read(resp)
		if errors.Is(err, errAllowed) {
			allowed = r.Clone(r.Context())
			if a.tenantHeader != "" {
				setOnly(allowed.Header, a.tenantHeader, tenant)
			}
		}
		return err
	}
	proxy.ErrorHandler = func(w http.ResponseWriter, _ *http.Request, err error) {
		if allowed != nil {
			return
		}
		if r.Context().Err() == nil {
			a.logger.Warn("cannot authenticate a request at gateway.auth.url", "error", err)
		}
		problem.Write(w, errAuthUnavailable)
	}
	// The tenant is not known yet, so the credential stands for it.
	caller := fingerprint.Of([]byte(r.Header.Get("Authorization")), []byte(r.Header.Get("Cookie")))
	a.gate.Serve(w, r, admission.Lane{Tenant: caller[:8], Scope: "gateway.auth"}, func(r *http.Request) {
		if !admission.Of(r.Context()).Turn(r.Context(), func() {
			ctx, cancel := context.WithTimeout(r.Context(), authTimeout)
			defer cancel()
			proxy.ServeHTTP(w, r.WithContext(ctx))
		}) {
			problem.Write(w, admission.ErrOverloaded)
		}
		if allowed == nil {
			problem.DiscardBody(w, r)
		}
	})
	return allowed
}

// setOnly also removes the spellings with underscores, which CGI, WSGI and Rack take for the same header.
func setOnly(header http.Header, name, value string) {
	maps.DeleteFunc(header, func(other string, _ []string) bool {
		return strings.EqualFold(strings.ReplaceAll(other, "_", "-"), strings.ReplaceAll(name, "_", "-"))
	})
	header.Set(name, value)
}

// read returns errAllowed for a 2xx, and nil for a refusal, which it leaves ready to be sent on.
func (a *authenticator) read(resp *http.Response) (tenant string, err error) {
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxAuthAnswer+1))
	tenants := resp.Header.Values(a.tenantHeader)
	switch status := resp.StatusCode; {
	case err != nil:
		return "", err
	case len(body) > maxAuthAnswer:
		return "", fmt.Errorf("its answer is larger than %d bytes", maxAuthAnswer)
	case status < 200 || status >= 500:
		return "", fmt.Errorf("it answered with status %d", status)
	case status >= 300:
		_ = resp.Body.Close() // It has been read to its end.
		resp.Body, resp.Trailer = io.NopCloser(bytes.NewReader(body)), nil
		resp.Header.Set("Content-Length", strconv.Itoa(len(body)))
		return "", nil
	case a.tenantHeader == "":
		return "", errAllowed
	case len(tenants) != 1 || tenants[0] == "":
		return "", fmt.Errorf("its answer must name the tenant in exactly one %s header", a.tenantHeader)
	}
	return tenants[0], errAllowed
}

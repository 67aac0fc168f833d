package gateway

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// lateReader is a connection whose reader is not scheduled once the server has closed it.
type lateReader struct {
	*net.TCPConn
	closing *atomic.Bool
	heard   *atomic.Bool
	closed  chan struct{}
	once    sync.Once
}

func (c *lateReader) Read(p []byte) (int, error) {
	n, err := c.TCPConn.Read(p)
	if c.closing.Load() {
		_, _ = io.Copy(io.Discard, c.TCPConn) // TLS says goodbye before it closes.
		c.heard.Store(true)
		<-c.closed
	}
	return n, err
}

func (c *lateReader) Close() error {
	c.once.Do(func() { close(c.closed) })
	return c.TCPConn.Close()
}

func TestOnlyARequestThatNeverLeftMovesToANewConnection(t *testing.T) {
	for name, start := range map[string]func(http.Handler) *httptest.Server{"plain": httptest.NewServer, "TLS": httptest.NewTLSServer} {
		t.Run(name, func(t *testing.T) {
			var runs atomic.Int64
			server := start(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				body, _ := io.ReadAll(r.Body)
				if runs.Add(1); string(body) == "dies" {
					panic(http.ErrAbortHandler)
				}
				fmt.Fprint(w, string(body))
			}))
			defer server.Close()
			var closing, heard, dialled atomic.Bool
			base := server.Client().Transport.(*http.Transport).Clone()
			base.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
				conn, err := (&net.Dialer{}).DialContext(ctx, network, address)
				if err != nil || dialled.Swap(true) {
					return conn, err
				}
				return &lateReader{TCPConn: conn.(*net.TCPConn), closing: &closing, heard: &heard, closed: make(chan struct{})}, nil
			}
			transport := newCarefulTransport(base)
			defer base.CloseIdleConnections()
			expect := func(body, want string, wantRuns int64) {
				t.Helper()
				ctx, cancel := context.WithTimeout(t.Context(), wait.Patience)
				defer cancel()
				r, _ := http.NewRequestWithContext(ctx, http.MethodPost, server.URL, strings.NewReader(body))
				got := "failed"
				if response, err := transport.RoundTrip(r); err == nil {
					defer response.Body.Close()
					text, _ := io.ReadAll(response.Body)
					got = string(text)
				}
				if got != want || runs.Load() != wantRuns {
					t.Fatalf("%q gave %q after %d runs, want %q after %d", body, got, runs.Load(), want, wantRuns)
				}
			}
			expect("first", "first", 1)
			closing.Store(true)
			server.CloseClientConnections()
			wait.For(t, "the close to reach the kernel", heard.Load)
			expect("second", "second", 2)
			expect("third", "third", 3)
			expect("dies", "failed", 4)
		})
	}
}

func TestNoRequestFollowsConnectionClose(t *testing.T) {
	// This server neither repeats the header nor hurries to close, and reads nothing after it.
	var retired atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if !r.Close || retired.Add(1) > 1 {
			fmt.Fprint(w, string(body))
			return
		}
		conn, buffer, err := http.NewResponseController(w).Hijack()
		if err != nil {
			t.Error(err)
			return
		}
		defer conn.Close()
		fmt.Fprintf(conn, "HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s", len(body), body)
		_, _ = buffer.ReadByte()
	}))
	defer server.Close()
	transport := newCarefulTransport(&http.Transport{DialContext: (&net.Dialer{}).DialContext})
	defer transport.reused.CloseIdleConnections()
	pay := func() {
		r, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, server.URL, strings.NewReader("pay"))
		response, err := transport.RoundTrip(r)
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		if got, err := io.ReadAll(response.Body); string(got) != "pay" {
			t.Fatalf("got %q, %v", got, err)
		}
	}
	wait.For(t, "a connection to be retired", func() bool {
		pay()
		return retired.Load() > 0
	})
	pay()
}

package gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"net/http/httptrace"
	"sync/atomic"
	"syscall"
	"time"
)

// connectionLife bounds how long a busy connection can hold up a server that is draining.
const connectionLife = time.Second

// carefulTransport reuses connections for requests that must not be sent twice. A server that
// restarts closes its idle connections, and a request written to one would be in doubt though it
// never ran. So it looks at a connection just before writing, and takes a new one if that has closed.
type carefulTransport struct{ reused, fresh *http.Transport }

func newCarefulTransport(reused *http.Transport) carefulTransport {
	fresh := reused.Clone()
	fresh.DisableKeepAlives = true
	dial := reused.DialContext
	reused.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return &checkedConn{Conn: conn, opened: time.Now()}, nil
	}
	return carefulTransport{reused, fresh}
}

// RoundTrip can move a request with a body to a new connection only if it has GetBody.
func (t carefulTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	var last *attempt // nil on a new connection
	response, err := t.reused.RoundTrip(r.WithContext(httptrace.WithClientTrace(r.Context(), &httptrace.ClientTrace{
		GotConn: func(got httptrace.GotConnInfo) {
			last = beginAttempt(got, r.Header)
		},
	})))
	if err == nil || last == nil || !last.withdraw() || r.Body != nil && r.GetBody == nil {
		return response, err
	}
	again := r.Clone(r.Context())
	if r.Body != nil {
		if again.Body, err = r.GetBody(); err != nil {
			return nil, err
		}
	}
	return t.fresh.RoundTrip(again)
}

// attempt is one request on one reused connection. It is either sent or withdrawn, never both.
type attempt struct{ state atomic.Int32 }

const (
	unsent = iota
	sent
	withdrawn
)

// beginAttempt returns nil on a new connection. It also makes this request an old connection's last.
func beginAttempt(got httptrace.GotConnInfo, header http.Header) *attempt {
	conn := got.Conn
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	checked, ok := conn.(*checkedConn)
	if !ok {
		return nil
	}
	a := &attempt{}
	if checked.retired.Load() {
		a.withdraw()
	} else if time.Since(checked.opened) > connectionLife && header.Get("Connection") == "" {
		header.Set("Connection", "close")
	}
	// The header may also be left from an attempt on another connection.
	if header.Get("Connection") == "close" {
		checked.retired.Store(true)
	}
	if !got.Reused {
		return nil
	}
	checked.current.Store(a)
	return a
}

// withdraw reports whether no byte of the request has left, and if so makes sure that none will.
func (a *attempt) withdraw() bool {
	a.state.CompareAndSwap(unsent, withdrawn)
	return a.state.Load() == withdrawn
}

// checkedConn refuses a request's first bytes if the server has closed it, or is about to.
type checkedConn struct {
	net.Conn
	opened  time.Time
	current atomic.Pointer[attempt]
	// retired is set once a request has said Connection: close. The server reads no other
	// (RFC 9112, 9.6), but Transport keeps the connection unless the answer says so too.
	retired atomic.Bool
}

var errClosedWhileIdle = errors.New("the upstream closed an idle connection")

func (c *checkedConn) Write(p []byte) (int, error) {
	if a := c.current.Load(); a != nil && a.state.Load() != sent {
		if !c.quiet() || !a.state.CompareAndSwap(unsent, sent) {
			return 0, errClosedWhileIdle
		}
	}
	return c.Conn.Write(p)
}

// quiet reports whether the kernel has had nothing from the server since its last answer, not even its close.
// The transport's own reader may not have been scheduled yet.
func (c *checkedConn) quiet() (quiet bool) {
	socket, ok := c.Conn.(syscall.Conn)
	if !ok {
		return false
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return false
	}
	err = raw.Control(func(fd uintptr) {
		_, _, err := syscall.Recvfrom(int(fd), make([]byte, 1), syscall.MSG_PEEK|syscall.MSG_DONTWAIT)
		quiet = errors.Is(err, syscall.EAGAIN)
	})
	return err == nil && quiet
}

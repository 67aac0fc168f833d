package ledger

import (
	"context"
	"net"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

const (
	// The slot is busy if it gave more than busyAbove of the application's commits in the last busyWindow.
	busyAbove  = 75
	busyWindow = 100 * time.Millisecond
	// A busy slot is left unread for gatherFor. That adds latency, and saves most wake-ups and commits in every region.
	gatherFor   = 7 * time.Millisecond
	gatherBytes = 64 << 10
)

// pacer lets a busy slot's messages gather in the socket. It holds up nothing otherwise.
type pacer struct {
	// drained is called whenever all that was read has been decoded.
	drained func()

	windowEnds time.Time
	commits    int
	busy       bool
	// gather is set from a busy slot's commit until the pause that follows it.
	gather atomic.Bool
}

// count notes a commit of the application.
func (p *pacer) count(now time.Time) {
	if late := now.Sub(p.windowEnds); late > 0 {
		p.busy = p.commits > busyAbove && late < busyWindow
		p.windowEnds, p.commits = now.Add(busyWindow), 0
	}
	p.commits++
	p.gather.Store(p.busy)
}

// wrap works below TLS, whose reads do not show when the socket is empty.
func (p *pacer) wrap(dial pgconn.DialFunc) pgconn.DialFunc {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return &pacedConn{Conn: conn, pacer: p}, nil
	}
}

type pacedConn struct {
	net.Conn
	*pacer
	emptied bool
}

func (c *pacedConn) Read(buffer []byte) (int, error) {
	c.drained()
	if c.emptied && c.gather.Swap(false) {
		c.wakeAt(gatherBytes)
		time.Sleep(gatherFor)
		c.wakeAt(1)
	}
	n, err := c.Conn.Read(buffer)
	c.emptied = n < len(buffer)
	return n, err
}

// wakeAt keeps less data than that from waking the runtime's poller, which watches even a socket that nobody reads.
// A system that refuses the option only works harder.
func (c *pacedConn) wakeAt(bytes int) {
	tcp, ok := c.Conn.(*net.TCPConn)
	if !ok {
		return
	}
	if raw, err := tcp.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVLOWAT, bytes) })
	}
}

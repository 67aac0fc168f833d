package replicate

import (
	"context"
	"net"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

const (
	// A busy stream is left unread for gatherFor. That adds latency, and saves most reads and merges.
	gatherFor   = 3 * time.Millisecond
	gatherBytes = 64 << 10
	// A stream is busy if it brought more than busyAbove rows in the last window.
	busyAbove = 75
	window    = 100 * time.Millisecond
)

// pacer lets a busy stream gather in the socket. The sender writes each message
// by itself, and waking for each costs more than merging them all.
// On a stream that is not busy, nothing is held up.
type pacer struct {
	// beforeRead is called once all that was read has been decoded, so that one merge can take it all.
	beforeRead func()

	windowEnds time.Time
	rows       int
	busy       bool
	// gather is set when a busy stream has handed something to the merge.
	gather atomic.Bool
}

// count notes that a transaction of so many rows has arrived.
func (p *pacer) count(now time.Time, rows int) {
	if late := now.Sub(p.windowEnds); late > 0 {
		p.busy = p.rows > busyAbove && late < window
		p.windowEnds, p.rows = now.Add(window), 0
	}
	p.rows += rows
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
	c.beforeRead()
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

package loopback

import (
	"bytes"
	"net"
	"sync"
	"time"
)

// window is how much one direction holds before its sender has to wait: enough
// for 300 MB a second at a delay of 100 ms.
const window = 32 << 20

// conn is one proxied connection. The link's mutex guards its flags and flows.
type conn struct {
	link           *Link
	client, server net.Conn
	// changed is the connection's own, so that a packet wakes no other connection.
	changed  *sync.Cond
	done     chan struct{}
	closed   bool
	stranded bool
}

// packet is what one read returned. Without data it is the end of the stream.
type packet struct {
	data []byte
	due  time.Time
}

// flow is what is under way in one direction.
type flow struct {
	packets []packet
	size    int
}

func (c *conn) close() {
	if !c.closed {
		c.closed = true
		close(c.done)
		c.changed.Broadcast()
		_ = c.client.Close()
		_ = c.server.Close()
	}
}

func (c *conn) pump(direction Direction, from, to net.Conn) {
	var f flow
	var reader sync.WaitGroup
	reader.Go(func() { c.receive(&f, from) })
	if !c.deliver(&f, direction, to) {
		c.link.change(c.close)
	}
	reader.Wait()
}

func (c *conn) receive(f *flow, from net.Conn) {
	buffer := make([]byte, 64<<10)
	for {
		n, _ := from.Read(buffer)
		open := c.when(func() bool { return f.size < window }, func() {
			f.packets = append(f.packets, packet{bytes.Clone(buffer[:n]), time.Now().Add(c.link.delay)})
			f.size += n
		})
		if !open || n == 0 {
			return
		}
	}
}

// deliver reports whether the stream came to an orderly end.
func (c *conn) deliver(f *flow, direction Direction, to net.Conn) bool {
	passable := func() bool { return !c.link.hung[direction] && !c.stranded }
	for {
		var next packet
		open := c.when(func() bool { return len(f.packets) > 0 && passable() }, func() {
			next, f.packets[0] = f.packets[0], packet{}
			f.packets = f.packets[1:]
			f.size -= len(next.data)
		})
		if !open {
			return false
		}
		if pause := time.Until(next.due); pause > 0 {
			select {
			case <-time.After(pause):
			case <-c.done:
			}
			if !c.when(passable, func() {}) {
				return false
			}
		}
		if len(next.data) == 0 {
			tcp, ok := to.(*net.TCPConn)
			return ok && tcp.CloseWrite() == nil
		}
		c.link.bytes[direction].Add(int64(len(next.data)))
		if _, err := to.Write(next.data); err != nil {
			return false
		}
	}
}

// when waits until ready and then acts, under the link's mutex. It returns
// false if the connection closes first.
func (c *conn) when(ready func() bool, act func()) (open bool) {
	c.link.mu.Lock()
	defer c.link.mu.Unlock()
	for !c.closed && !ready() {
		c.changed.Wait()
	}
	if !c.closed {
		act()
		c.changed.Broadcast()
	}
	return !c.closed
}

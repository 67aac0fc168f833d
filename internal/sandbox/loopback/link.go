// Package loopback is the network of a local mesh: reserved ports, and links
// between regions that misbehave on request.
package loopback

import (
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// Direction is one way through a link.
type Direction int

// The client is the side that dials.
const (
	ToServer Direction = iota
	ToClient
)

// Link forwards connections to one address. It is safe for concurrent use.
type Link struct {
	target  string
	port    *Port
	bytes   [2]atomic.Int64
	workers sync.WaitGroup

	mu       sync.Mutex
	listener net.Listener // nil while cut
	closed   bool
	delay    time.Duration
	hung     [2]bool
	conns    map[*conn]struct{}
}

// NewLink opens a healthy link to target, which need not be listening yet.
func NewLink(target string) (*Link, error) {
	reserved, err := ReservePort()
	if err != nil {
		return nil, err
	}
	l := &Link{target: target, port: reserved, conns: map[*conn]struct{}{}}
	if err := l.Heal(); err != nil {
		reserved.Release()
		return nil, err
	}
	return l, nil
}

// Addr returns the host:port to dial in place of the target.
func (l *Link) Addr() string { return l.port.Addr() }

// Bytes returns how much has been delivered in one direction.
func (l *Link) Bytes(direction Direction) int64 { return l.bytes[direction].Load() }

// Delay holds back whatever is sent from now on, in each direction. It adds
// latency without limiting throughput.
func (l *Link) Delay(oneWay time.Duration) { l.change(func() { l.delay = oneWay }) }

// Cut closes every connection and refuses new ones.
func (l *Link) Cut() {
	l.change(func() {
		if l.listener != nil {
			_ = l.listener.Close()
			l.listener = nil
		}
		for c := range l.conns {
			c.close()
		}
	})
}

// Hang delivers nothing until Heal, not even the news that one side has
// closed. New connections are accepted, and hang too.
func (l *Link) Hang() { l.change(func() { l.hung = [2]bool{true, true} }) }

// HangOneWay is Hang for one direction.
func (l *Link) HangOneWay(direction Direction) { l.change(func() { l.hung[direction] = true }) }

// Strand hangs the open connections for good while new ones work, as a
// firewall that has lost its state does.
func (l *Link) Strand() {
	l.change(func() {
		for c := range l.conns {
			c.stranded = true
		}
	})
}

// Heal undoes Cut and Hang. The delay stays.
func (l *Link) Heal() (err error) {
	l.change(func() {
		l.hung = [2]bool{}
		if l.listener != nil || l.closed {
			return
		}
		var listener net.Listener
		if listener, err = Listen(l.Addr()); err == nil {
			l.listener = listener
			l.workers.Go(func() { l.accept(listener) })
		}
	})
	return err
}

// Close cuts the link for good.
func (l *Link) Close() {
	l.change(func() { l.closed = true })
	l.Cut()
	l.workers.Wait()
	l.port.Release()
}

func (l *Link) change(edit func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	edit()
	for c := range l.conns {
		c.changed.Broadcast()
	}
}

func (l *Link) accept(listener net.Listener) {
	for {
		client, err := listener.Accept()
		if err != nil {
			return
		}
		l.workers.Go(func() { l.serve(listener, client) })
	}
}

func (l *Link) serve(listener net.Listener, client net.Conn) {
	server, err := net.Dial("tcp", l.target)
	if err != nil {
		_ = client.Close()
		return
	}
	c := &conn{link: l, client: client, server: server, changed: sync.NewCond(&l.mu), done: make(chan struct{})}
	l.change(func() {
		l.conns[c] = struct{}{}
		if l.listener != listener {
			c.close()
		}
	})
	var pumps sync.WaitGroup
	pumps.Go(func() { c.pump(ToServer, client, server) })
	pumps.Go(func() { c.pump(ToClient, server, client) })
	pumps.Wait()
	l.change(func() {
		c.close()
		delete(l.conns, c)
	})
}

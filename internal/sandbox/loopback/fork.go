package loopback

import (
	"bufio"
	"context"
	"io"
	"net"
	"sync"
)

// Fork is one address for two targets. It chooses by the first bytes of each connection.
type Fork struct {
	listener net.Listener
	stop     context.CancelFunc
	tasks    sync.WaitGroup
}

// NewFork sends connections that begin with prefix to matching, and the others to rest. A client must send that much first.
func NewFork(prefix, matching, rest string) (*Fork, error) {
	listener, err := net.Listen("tcp", address(0))
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	f := &Fork{listener: listener, stop: stop}
	f.tasks.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			f.tasks.Go(func() { f.pass(ctx, client, prefix, matching, rest) })
		}
	})
	return f, nil
}

func (f *Fork) pass(ctx context.Context, client net.Conn, prefix, matching, target string) {
	defer client.Close()
	defer context.AfterFunc(ctx, func() { _ = client.Close() })()
	sent := bufio.NewReader(client)
	first, err := sent.Peek(len(prefix))
	if err != nil {
		return
	}
	if string(first) == prefix {
		target = matching
	}
	server, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	defer server.Close()
	f.tasks.Go(func() {
		_, _ = io.Copy(server, sent) // Either end's failure ends both.
		_ = server.Close()
	})
	_, _ = io.Copy(client, server)
}

// Addr is where the fork listens.
func (f *Fork) Addr() string { return f.listener.Addr().String() }

// Close ends the fork and its connections.
func (f *Fork) Close() {
	_ = f.listener.Close()
	f.stop()
	f.tasks.Wait()
}

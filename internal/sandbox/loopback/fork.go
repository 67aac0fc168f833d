package loopback

import (
	"bufio"
	"io"
	"net"
)

// Fork is one address for two targets: connections that begin with prefix go to matching, and the others to rest.
// A client must send that much first. A connection lasts until either of its ends closes it.
func Fork(prefix, matching, rest string) (net.Listener, error) {
	listener, err := net.Listen("tcp", address(0))
	if err != nil {
		return nil, err
	}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go pass(client, prefix, matching, rest)
		}
	}()
	return listener, nil
}

func pass(client net.Conn, prefix, matching, target string) {
	defer client.Close()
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
	go func() {
		_, _ = io.Copy(server, sent) // Either end's failure ends both.
		_ = server.Close()
	}()
	_, _ = io.Copy(client, server)
}

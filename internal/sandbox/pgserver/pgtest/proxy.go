package pgtest

import (
	"io"
	"maps"
	"net"
	"slices"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"
)

// Proxy stands before a server as a hosted service's does, and returns its address. Of the
// startup parameters it passes on only user, database and those named, and it makes up the process id.
func Proxy(t testing.TB, server string, passed ...string) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go relay(client, server, append([]string{"user", "database"}, passed...))
		}
	}()
	return listener.Addr().String()
}

func relay(client net.Conn, addr string, passed []string) {
	defer client.Close()
	toClient := pgproto3.NewBackend(client, client)
	first, _ := toClient.ReceiveStartupMessage()
	startup, ok := first.(*pgproto3.StartupMessage)
	if !ok {
		return
	}
	maps.DeleteFunc(startup.Parameters, func(name, _ string) bool { return !slices.Contains(passed, name) })
	server, err := net.Dial("tcp", addr)
	if err != nil {
		return
	}
	toServer := pgproto3.NewFrontend(server, server)
	toServer.Send(startup)
	_ = toServer.Flush() // A failure shows as the next read's.
	go func() {
		_, _ = io.Copy(server, client)
		_ = server.Close()
	}()
	for message, err := toServer.Receive(); err == nil; message, err = toServer.Receive() {
		if key, ok := message.(*pgproto3.BackendKeyData); ok {
			key.ProcessID++
		}
		toClient.Send(message)
		_ = toClient.Flush()
		if _, ready := message.(*pgproto3.ReadyForQuery); ready {
			_, _ = io.Copy(client, server)
			return
		}
	}
}

package loopback_test

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

type fixture struct {
	*loopback.Link
	t        *testing.T
	listener net.Listener
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newFixture(t *testing.T) fixture {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	l, err := loopback.NewLink(listener.Addr().String())
	must(t, err)
	t.Cleanup(func() {
		l.Close()
		_ = listener.Close()
	})
	return fixture{l, t, listener}
}

// connect returns both ends of a connection that has carried a byte each way.
func (f fixture) connect() (client, server net.Conn) {
	client, err := net.Dial("tcp", f.Addr())
	must(f.t, err)
	server, err = f.listener.Accept()
	must(f.t, err)
	f.t.Cleanup(func() { _ = errors.Join(client.Close(), server.Close()) })
	f.passes(client, server, []byte("?"))
	f.passes(server, client, []byte("!"))
	return client, server
}

func (f fixture) passes(from, to net.Conn, data []byte) {
	f.t.Helper()
	go func() { _, _ = from.Write(data) }()
	f.receives(to, data)
}

func (f fixture) receives(conn net.Conn, want []byte) {
	f.t.Helper()
	must(f.t, conn.SetReadDeadline(time.Now().Add(wait.Patience)))
	got := make([]byte, len(want))
	if _, err := io.ReadFull(conn, got); err != nil || !bytes.Equal(got, want) {
		f.t.Fatalf("the data did not arrive intact: %v", err)
	}
}

func (f fixture) silent(conn net.Conn) {
	f.t.Helper()
	must(f.t, conn.SetReadDeadline(time.Now().Add(100*time.Millisecond)))
	if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		f.t.Fatalf("a hung link delivered something: %v", err)
	}
}

func TestDelayAddsLatencyOnce(t *testing.T) {
	f := newFixture(t)
	client, server := f.connect()
	f.Delay(500 * time.Millisecond)
	// Delaying each of these 256 packets in turn would outlast the patience.
	data := make([]byte, 16<<20)
	_, _ = rand.Read(data)
	start := time.Now()
	f.passes(client, server, data)
	if took := time.Since(start); took < 500*time.Millisecond {
		t.Errorf("arrived after %v", took)
	}
	if sent, answered := f.Bytes(loopback.ToServer), f.Bytes(loopback.ToClient); sent != 16<<20+1 || answered != 1 {
		t.Errorf("counted %d and %d bytes", sent, answered)
	}
}

func TestCutClosesAndRefusesUntilHealed(t *testing.T) {
	f := newFixture(t)
	client, _ := f.connect()
	f.Cut()
	if _, err := client.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("read: %v", err)
	}
	if _, err := net.Dial("tcp", f.Addr()); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("dial: %v", err)
	}
	must(t, f.Heal())
	f.connect()
}

func TestHangOneWayLosesNothing(t *testing.T) {
	f := newFixture(t)
	client, server := f.connect()
	f.HangOneWay(loopback.ToClient)
	f.passes(client, server, []byte("request"))
	_, err := server.Write([]byte("answer"))
	must(t, errors.Join(err, server.Close()))
	f.silent(client)
	must(t, f.Heal())
	f.receives(client, []byte("answer"))
	if _, err := client.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("the close did not follow: %v", err)
	}
}

func TestStrandedServerNeverLearnsOfTheClose(t *testing.T) {
	f := newFixture(t)
	client, server := f.connect()
	f.Strand()
	must(t, errors.Join(client.Close(), f.Heal()))
	f.connect()
	f.silent(server)
}

package loopback

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"runtime"
	"strconv"
	"syscall"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// Ports come from below the range that the kernel gives to outgoing
// connections, which could otherwise take one while its server is down.
const (
	first = 10000
	count = 10000
)

// Port keeps a port from every other user of this package, in any
// process. It holds a twin of the port, since the port itself must stay free.
type Port struct {
	Number int
	twin   net.Listener
}

// ReservePort finds a port that is free for both TCP and UDP.
func ReservePort() (*Port, error) {
	var err error
	for range 100 {
		r := &Port{Number: first + rand.N(count)}
		if r.twin, err = net.Listen("tcp", address(r.Number+count)); err != nil {
			continue
		}
		if err = probe(r.Addr()); err == nil {
			return r, nil
		}
		r.Release()
	}
	return nil, fmt.Errorf("find a free loopback port: %w", err)
}

// Addr returns the port as host:port.
func (r *Port) Addr() string { return address(r.Number) }

// Release ends the reservation.
func (r *Port) Release() { _ = r.twin.Close() }

// Listen listens on the address of a reserved port. It waits if the port is still in use,
// because a child that was just forked keeps its parent's closed listeners until it execs.
func Listen(addr string) (listener net.Listener, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	err = wait.Until(ctx, func() (err error) {
		listener, err = net.Listen("tcp", addr)
		return err
	})
	return listener, err
}

func address(number int) string { return "127.0.0.1:" + strconv.Itoa(number) }

func probe(addr string) error {
	// A child forked now would keep the port until it execs. Elsewhere net takes this lock itself.
	if runtime.GOOS == "linux" {
		syscall.ForkLock.RLock()
		defer syscall.ForkLock.RUnlock()
	}
	tcp, err := net.Listen("tcp", addr)
	if err != nil {
		return err
	}
	defer tcp.Close()
	udp, err := net.ListenPacket("udp", addr)
	if err != nil {
		return err
	}
	return udp.Close()
}

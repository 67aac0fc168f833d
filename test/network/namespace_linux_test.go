//go:build long

package network

import (
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// The only ports that pass the router.
const agentPort, gatewayPort = 7070, 8443

// namespace is a host of the test's own. Nothing in it can reach the machine's network.
type namespace struct {
	t  *testing.T
	id string
}

func newNamespace(t *testing.T) namespace {
	n := namespace{t, "idemesh-" + rand.Text()[:8]}
	ip(t, "netns add %s", n.id)
	t.Cleanup(func() { ip(t, "netns delete %s", n.id) })
	n.ip("link set lo up")
	return n
}

func ip(t *testing.T, format string, args ...any) {
	t.Helper()
	line := fmt.Sprintf(format, args...)
	if out, err := exec.Command("ip", strings.Fields(line)...).CombinedOutput(); err != nil {
		t.Fatalf("ip %s, which needs root and iproute2: %v\n%s", line, err, out)
	}
}

func (n namespace) ip(format string, args ...any) {
	n.t.Helper()
	ip(n.t, "-n "+n.id+" "+format, args...)
}

// do calls f on a thread in the namespace. The sockets and processes that f makes stay there.
func (n namespace) do(f func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // Never unlocked, so the thread ends with the goroutine.
		handle, err := os.Open("/run/netns/" + n.id)
		if err == nil {
			defer handle.Close()
			err = unix.Setns(int(handle.Fd()), unix.CLONE_NEWNET)
		}
		if err == nil {
			err = f()
		}
		done <- err
	}()
	return <-done
}

func (n namespace) dial(ctx context.Context, network, address string) (conn net.Conn, err error) {
	err = n.do(func() error {
		conn, err = new(net.Dialer).DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

// router joins the regions, and silently drops all that is not to or from the two ports.
type router struct {
	namespace
	hosts int
}

func newRouter(t *testing.T) *router {
	r := &router{namespace: newNamespace(t)}
	must(t, r.do(func() error { return os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0) }))
	for _, port := range []int{agentPort, gatewayPort} {
		r.ip("rule add priority 20 ipproto tcp dport %d table main", port)
		r.ip("rule add priority 20 ipproto tcp sport %d table main", port)
	}
	r.ip("rule add priority 30 blackhole")
	return r
}

// addHost returns a new namespace behind the router, and its address.
func (r *router) addHost() (host namespace, address string) {
	r.hosts++
	host, subnet := newNamespace(r.t), fmt.Sprint("10.0.", r.hosts)
	r.ip("link add host%d type veth peer name wan netns %s", r.hosts, host.id)
	r.ip("address add %s.1/24 dev host%d", subnet, r.hosts)
	r.ip("link set host%d up", r.hosts)
	host.ip("address add %s.2/24 dev wan", subnet)
	host.ip("link set wan up")
	host.ip("route add default via %s.1", subnet)
	return host, subnet + ".2"
}

// cut drops every packet to and from an address.
func (r *router) cut(address string) (heal func()) {
	rules := func(verb string) {
		r.ip("rule %s priority 10 from %s blackhole", verb, address)
		r.ip("rule %s priority 10 to %s blackhole", verb, address)
	}
	rules("add")
	return func() { rules("delete") }
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

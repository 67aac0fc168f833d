package clients

import (
	"context"
	"fmt"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// restartUnderLoad restarts a Node application under six clients, and returns how many keys are in doubt.
// script serves `application` at address, or on the socket if there is one.
func restartUnderLoad(t *testing.T, restarts int, script, address string, socket *os.File) int {
	gateway := requesttest.Start(t, 1, func(c *config.Config) {
		c.Gateway.Upstream = "http://" + address
		c.Gateway.Routes = []config.Route{{Match: "/pay/", Mode: config.ModeEnforce}}
	})[0]
	paying, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	var keys, paid atomic.Int64
	defer clients.Wait()
	defer stop()
	for range 6 {
		clients.Go(func() {
			for paying.Err() == nil {
				if a, _ := (request{Key: fmt.Sprint(keys.Add(1)), Body: "{}"}).Try(t.Context(), gateway); a.Status == 200 {
					paid.Add(1)
				}
			}
		})
	}
	for i := range restarts + 1 {
		app := node(t, "-e", `const application = (request, response) => request.resume().on('end', () => response.end('{}'));`+script+`console.log('listening')`)
		if socket != nil {
			app.ExtraFiles = []*os.File{socket}
		}
		startServer(t, app)
		before := paid.Load()
		wait.For(t, "payments", func() bool { return paid.Load() > before+30 })
		if i == restarts {
			stop()
			clients.Wait()
		}
		must(t, app.Process.Signal(syscall.SIGTERM))
		must(t, app.Wait())
	}
	return pgtest.Value[int](gateway.DB, "SELECT count(*) FROM idempotency_keys WHERE state <> 'completed'")
}

func TestRecipeForARestartLeavesNothingInDoubt(t *testing.T) {
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	socket, err := listener.(*net.TCPListener).File()
	must(t, err)
	defer socket.Close()
	script := block(t, "A restart that loses nothing", "js")
	requesttest.Equal(t, "keys in doubt", restartUnderLoad(t, 5, script, listener.Addr().String(), socket), 0)
}

package db_test

import (
	"net/url"
	"testing"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

func TestOnlyAServerThatDoesNotAnswerIsDown(t *testing.T) {
	t.Parallel()
	address, err := url.Parse(pgtest.New(t).URL(pgtest.Agent))
	must(t, err)
	link, err := loopback.NewLink(address.Host)
	must(t, err)
	defer link.Close()
	address.Host, address.User = link.Addr(), url.User("nobody")
	expect := func(what string, down bool) {
		if err := connect(t, address.String()).Ping(t.Context()); err == nil || db.IsDown(err) != down {
			t.Errorf("%s gave %v, and IsDown is not %v", what, err, down)
		}
	}
	expect("an unknown role", false)
	address.RawQuery = "sslmode=require"
	expect("a server whose TLS does not fit", false)
	link.Hang()
	address.RawQuery = "connect_timeout=1"
	expect("a silent server", true)
	link.Cut()
	expect("a closed port", true)
}

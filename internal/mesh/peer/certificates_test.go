package peer

import (
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/certtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// serveTLS serves region b, and returns how to make a node that calls it.
func serveTLS(t *testing.T, files config.TLS) (caller func(config.TLS) *Node) {
	quiet, callee := slog.New(slog.DiscardHandler), echoNode("s")
	callee.Certificates = NewCertificates(files, quiet)
	server := httptest.NewUnstartedServer(callee)
	server.Config.ErrorLog = slog.NewLogLogger(quiet.Handler(), slog.LevelDebug)
	var err error
	if server.Listener, err = callee.Certificates.Listen(server.Listener); err != nil {
		t.Fatal(err)
	}
	server.Start()
	t.Cleanup(server.Close)
	return func(files config.TLS) *Node {
		agents := map[string]string{"b": "https://" + server.Listener.Addr().String()}
		return New(Options{Region: "a", Secrets: []string{"s"}, Agents: agents, Certificates: NewCertificates(files, quiet)})
	}
}

func TestBothEndsOfACallNeedTheRightCertificate(t *testing.T) {
	t.Parallel()
	ours, other := certtest.New(t), certtest.New(t)
	files, foreign := ours.Files(), other.Files()
	ours.Trust(foreign.CA)
	caller := serveTLS(t, files)
	if err := caller(config.TLS{Cert: files.Cert, Key: files.Key, CA: files.CA}).Ping(t.Context(), "b"); err != nil {
		t.Errorf("a region that has yet to set client_ca: %v", err)
	}
	for want, files := range map[string]config.TLS{
		"unknown authority":      other.Files(),
		"has no tls.cert":        {CA: files.CA},
		"from an authority in":   foreign,
		"no such file":           {CA: files.CA, Cert: files.Cert, Key: files.Key + ".gone"},
		"has expired":            ours.Files(func(c *x509.Certificate) { c.NotAfter = time.Now().Add(-time.Hour) }),
		"incompatible key usage": ours.Files(func(c *x509.Certificate) { c.ExtKeyUsage = c.ExtKeyUsage[:1] }),
	} {
		node := caller(files)
		for _, err := range []error{node.Ping(t.Context(), "b"), Follow(t.Context(), node, "b", "feed", "", nil)} {
			if !strings.Contains(fmt.Sprint(err), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
	}
	elsewhere := serveTLS(t, ours.Files(func(c *x509.Certificate) { c.IPAddresses = nil }))
	if err := elsewhere(files).Ping(t.Context(), "b"); !strings.Contains(fmt.Sprint(err), "cannot validate certificate for 127.0.0.1") {
		t.Errorf("a certificate for another host: %v", err)
	}
}

func TestTheAuthorityIsReplacedWhileBothEndsRun(t *testing.T) {
	t.Parallel()
	old, fresh := certtest.New(t), certtest.New(t)
	theirs, ours := old.Files(), old.Files()
	caller := serveTLS(t, theirs)
	renewing, left := caller(ours), caller(old.Files())
	if err := errors.Join(renewing.Ping(t.Context(), "b"), left.Ping(t.Context(), "b")); err != nil {
		t.Fatal(err)
	}
	for _, files := range []config.TLS{theirs, ours} {
		fresh.Issue(files)
		fresh.Trust(files.CA)
		fresh.Trust(files.ClientCA)
	}
	wait.For(t, "the open connection to be refused", func() bool { return left.Ping(t.Context(), "b") != nil })
	wait.NoError(t, "a call with the new certificates", func() error {
		renewing.Close()
		return renewing.Ping(t.Context(), "b")
	})
}

func TestAHalfWrittenFileLeavesTheLastOneInUse(t *testing.T) {
	t.Parallel()
	files := certtest.New(t).Files()
	var log strings.Builder
	own := &NewCertificates(files, slog.New(slog.NewTextHandler(&log, nil))).own
	first, _ := own.get()
	if err := os.Truncate(files.Key, 40); err != nil {
		t.Fatal(err)
	}
	own.readAt = own.readAt.Add(-rereadAfter)
	if got, err := own.get(); got != first || err != nil || !strings.Contains(log.String(), "keeping the previous") {
		t.Errorf("got %p, want %p: %v; the log is %q", got, first, err, log.String())
	}
}

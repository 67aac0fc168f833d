package peer

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/idemesh/idemesh/internal/config"
)

const rereadAfter = time.Second

// Certificates follows the files of the `tls` section, so that a renewal needs no restart. It is safe for concurrent use.
type Certificates struct {
	files   config.TLS
	own     renewed[tls.Certificate]
	servers renewed[x509.CertPool]
	clients renewed[clientAuthorities]
}

// clientAuthorities is one reading of tls.client_ca, and the certificates that have been verified against it.
type clientAuthorities struct {
	pool     *x509.CertPool
	verified sync.Map
}

// NewCertificates reads each file when it is first needed, as a command may run where the key is out of reach.
func NewCertificates(files config.TLS, logger *slog.Logger) *Certificates {
	return &Certificates{
		files:   files,
		own:     renewed[tls.Certificate]{logger: logger, read: files.Certificate},
		servers: renewed[x509.CertPool]{logger: logger, read: files.ServerAuthorities},
		clients: renewed[clientAuthorities]{logger: logger, read: func() (*clientAuthorities, error) {
			pool, err := files.ClientAuthorities()
			return &clientAuthorities{pool: pool}, err
		}},
	}
}

// Listen adds TLS to a listener, if there is a certificate.
func (c *Certificates) Listen(listener net.Listener) (net.Listener, error) {
	if c.files.Cert == "" {
		return listener, nil
	}
	_, err := c.serverSettings(nil)
	return tls.NewListener(listener, &tls.Config{GetConfigForClient: c.serverSettings, MinVersion: tls.VersionTLS12}), err
}

func (c *Certificates) serverSettings(*tls.ClientHelloInfo) (*tls.Config, error) {
	own, ownErr := c.own.get()
	clients, err := c.clients.get()
	if err = errors.Join(ownErr, err); err != nil {
		return nil, err
	}
	settings := &tls.Config{Certificates: []tls.Certificate{*own}, NextProtos: []string{"h2", "http/1.1"}, MinVersion: tls.VersionTLS12}
	if clients.pool != nil {
		// Browsers, probes and clients share the port, so Check decides, and only for peers.
		settings.ClientAuth, settings.ClientCAs = tls.RequestClientCert, clients.pool
	}
	return settings, nil
}

// Check returns an error unless a peer may use the connection. It goes by the present files
// and the present time, so an open connection loses its right with its certificate.
func (c *Certificates) Check(connection *tls.ConnectionState) error {
	if c.files.ClientCA == "" {
		return nil
	}
	if connection == nil || len(connection.PeerCertificates) == 0 {
		return errors.New("the caller has no tls.cert from an authority in this region's tls.client_ca")
	}
	clients, err := c.clients.get()
	if err != nil {
		return err
	}
	leaf := connection.PeerCertificates[0]
	if _, known := clients.verified.Load(string(leaf.Raw)); known && time.Now().Before(leaf.NotAfter) {
		return nil
	}
	options := x509.VerifyOptions{Roots: clients.pool, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}
	for _, issuer := range connection.PeerCertificates[1:] {
		options.Intermediates.AddCert(issuer)
	}
	if _, err := leaf.Verify(options); err != nil {
		return fmt.Errorf("the caller's tls.cert must be valid, allow client authentication, and be from this region's tls.client_ca: %w", err)
	}
	clients.verified.Store(string(leaf.Raw), true)
	return nil
}

// Dialer returns an http.Transport's DialTLSContext, which offers those protocols.
func (c *Certificates) Dialer(protocols ...string) func(ctx context.Context, network, address string) (net.Conn, error) {
	return func(ctx context.Context, network, address string) (conn net.Conn, err error) {
		settings := &tls.Config{GetClientCertificate: c.present, NextProtos: protocols, MinVersion: tls.VersionTLS12}
		if settings.RootCAs, err = c.servers.get(); err == nil {
			conn, err = (&tls.Dialer{NetDialer: &dialer, Config: settings}).DialContext(ctx, network, address)
		}
		if failed, ok := errors.AsType[*net.OpError](err); err != nil && (!ok || failed.Op != "dial") {
			err = &net.OpError{Op: "dial", Net: network, Err: err} // A forward can then tell that it never left.
		}
		return conn, err
	}
}

// present does not depend on this region's tls.client_ca, so regions can set that one at a time.
func (c *Certificates) present(request *tls.CertificateRequestInfo) (*tls.Certificate, error) {
	if c.files.Cert != "" {
		if own, err := c.own.get(); err != nil || request.SupportsCertificate(own) == nil {
			return own, err
		}
	}
	return &tls.Certificate{}, nil
}

// renewed is what some files hold, or held when they could last be read: a renewal writes them one by one.
type renewed[T any] struct {
	read   func() (*T, error)
	logger *slog.Logger

	mu      sync.Mutex
	value   *T
	readAt  time.Time
	failing bool
}

func (r *renewed[T]) get() (*T, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.readAt) < rereadAfter {
		return r.value, nil
	}
	value, err := r.read()
	switch {
	case err == nil:
		r.value = value
	case r.readAt.IsZero():
		return nil, err
	case !r.failing:
		r.logger.Warn("keeping the previous certificates", "error", err)
	}
	r.readAt, r.failing = time.Now(), err != nil
	return r.value, nil
}

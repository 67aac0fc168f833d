// Package peer lets regions call each other over HTTP. Calls and their answers
// are signed with the mesh's secret, and a call is accepted once.
package peer

import (
	"cmp"
	"context"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/idemesh/idemesh/internal/config"
)

// Options describe one process's place in the mesh.
type Options struct {
	Region string
	// Secrets are all accepted. The first, which must be there, signs.
	Secrets []string
	// Agents holds the base URL of each region's agent.
	Agents map[string]string
	// Certificates may be nil, which trusts the system's authorities and shows no certificate.
	Certificates *Certificates
}

// Node signs this process's calls and verifies those of its peers. It is safe
// for concurrent use.
type Node struct {
	Certificates *Certificates

	region string
	keys   [][]byte
	agents map[string]string
	// feeds has connections of its own, so that replication shares none with the calls of requests.
	client, feeds *http.Client
	calls         *http.ServeMux

	// session and sequence make every signature of this process unique.
	session  string
	sequence atomic.Uint64
	replays  replayGuard
}

// New returns a node that answers only pings until Handle adds a call.
func New(opts Options) *Node {
	n := &Node{
		Certificates: cmp.Or(opts.Certificates, NewCertificates(config.TLS{}, nil)),
		region:       opts.Region,
		keys:         DeriveKeys(opts.Secrets, "peer calls"),
		agents:       opts.Agents,
		calls:        http.NewServeMux(),
		session:      rand.Text(),
	}
	n.client, n.feeds = n.newClient(), n.newClient()
	n.handle(pingCall, func(context.Context, string, []byte) ([]byte, error) { return nil, nil })
	return n
}

// FromConfig returns the node of the configuration's region.
func FromConfig(cfg *config.Config) (*Node, error) {
	return WithCertificates(cfg, NewCertificates(cfg.TLS, slog.New(slog.DiscardHandler)))
}

// WithCertificates is FromConfig for a process that also listens with them.
func WithCertificates(cfg *config.Config, certificates *Certificates) (*Node, error) {
	if _, err := certificates.servers.get(); err != nil {
		return nil, err
	}
	agents := map[string]string{}
	for name, region := range cfg.Regions {
		agents[name] = region.Agent
	}
	return New(Options{Region: cfg.Region, Secrets: cfg.Secrets(), Agents: agents, Certificates: certificates}), nil
}

// Close drops the node's idle connections.
func (n *Node) Close() {
	n.client.CloseIdleConnections()
	n.feeds.CloseIdleConnections()
}

func (n *Node) newClient() *http.Client {
	return &http.Client{Transport: n.NewTransport(), CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
}

var dialer = net.Dialer{Timeout: 3 * time.Second, KeepAlive: 15 * time.Second}

// NewTransport returns a connection pool that trusts what the node trusts. It
// speaks HTTP/1.1, where giving up on a request also discards a hung connection.
func (n *Node) NewTransport() *http.Transport {
	return &http.Transport{
		DialContext:         dialer.DialContext,
		DialTLSContext:      n.Certificates.Dialer(),
		MaxIdleConnsPerHost: 256,
		IdleConnTimeout:     50 * time.Second,
		DisableCompression:  true,
	}
}

// DeriveKeys turns each secret into a 32-byte key that serves one purpose only.
func DeriveKeys(secrets []string, purpose string) [][]byte {
	keys := make([][]byte, len(secrets))
	for i, secret := range secrets {
		key, err := hkdf.Key(sha256.New, []byte(secret), nil, "idemesh "+purpose, sha256.Size)
		if err != nil {
			panic(err) // Only a length beyond the hash's reach fails.
		}
		keys[i] = key
	}
	return keys
}

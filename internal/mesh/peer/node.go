// Package peer lets regions call each other over HTTP. Calls and their answers
// are signed with the mesh's secret, and a call is accepted once.
package peer

import (
	"context"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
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
	// TLS verifies peers' certificates. Nil trusts the system's authorities.
	TLS *tls.Config
}

// Node signs this process's calls and verifies those of its peers. It is safe
// for concurrent use.
type Node struct {
	region string
	keys   [][]byte
	agents map[string]string
	tls    *tls.Config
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
		region:  opts.Region,
		keys:    DeriveKeys(opts.Secrets, "peer calls"),
		agents:  opts.Agents,
		tls:     opts.TLS,
		calls:   http.NewServeMux(),
		session: rand.Text(),
	}
	n.client, n.feeds = n.newClient(), n.newClient()
	n.handle(pingCall, func(context.Context, string, []byte) ([]byte, error) { return nil, nil })
	return n
}

// FromConfig returns the node of the configuration's region.
func FromConfig(cfg *config.Config) (*Node, error) {
	trust, err := cfg.TLS.Client()
	if err != nil {
		return nil, err
	}
	agents := map[string]string{}
	for name, region := range cfg.Regions {
		agents[name] = region.Agent
	}
	return New(Options{Region: cfg.Region, Secrets: cfg.Secrets(), Agents: agents, TLS: trust}), nil
}

// Close drops the node's idle connections.
func (n *Node) Close() {
	n.client.CloseIdleConnections()
	n.feeds.CloseIdleConnections()
}

func (n *Node) newClient() *http.Client {
	return &http.Client{Transport: n.NewTransport(), CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
}

// NewTransport returns a connection pool that trusts what the node trusts. It
// speaks HTTP/1.1, where giving up on a request also discards a hung connection.
func (n *Node) NewTransport() *http.Transport {
	return &http.Transport{
		DialContext:         (&net.Dialer{Timeout: 3 * time.Second, KeepAlive: 15 * time.Second}).DialContext,
		TLSClientConfig:     n.tls.Clone(),
		TLSHandshakeTimeout: 3 * time.Second,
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

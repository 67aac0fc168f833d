package feed

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/migrations"
)

var mapping = keytable.Mapping{Name: "keys", Key: []string{"key"}, Effect: "charge"}

// region is a database, and an address behind which its agents come and go.
type region struct {
	t     *testing.T
	name  string
	db    *pgtest.DB
	peers []string
	// url is where its agents reach the database.
	url string
	// links lead to the other regions.
	links map[string]*loopback.Link
	// nodes get the region's calls in turn, as from a load balancer.
	nodes atomic.Pointer[[]*peer.Node]
	calls atomic.Int64
	log   logBuffer

	feeds *Feeds
	stop  func()
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) has(text string) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Contains(b.text.String(), text)
}

func (r *region) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	nodes := *r.nodes.Load()
	if len(nodes) == 0 {
		w.WriteHeader(http.StatusBadGateway)
		return
	}
	nodes[int(r.calls.Add(1))%len(nodes)].ServeHTTP(w, req)
}

// newMesh returns a region for each database, named from a on. None has an agent yet.
func newMesh(t *testing.T, databases ...*pgtest.DB) []*region {
	var regions []*region
	for i, database := range databases {
		r := &region{t: t, name: string(rune('a' + i)), db: database, url: database.URL(pgtest.Agent), links: map[string]*loopback.Link{}, stop: func() {}}
		r.nodes.Store(new([]*peer.Node))
		database.Exec(pgtest.Owner, `CREATE TABLE keys (key text PRIMARY KEY, state text NOT NULL DEFAULT 'pending', charge text, body text,
			expires_at timestamptz NOT NULL DEFAULT now() + '1 day'); GRANT ALL ON keys TO app`)
		for j := range databases {
			if j != i {
				r.peers = append(r.peers, string(rune('a'+j)))
			}
		}
		r.migrate(mapping)
		regions = append(regions, r)
	}
	for _, to := range regions {
		server := httptest.NewServer(to)
		t.Cleanup(server.Close)
		for _, from := range regions {
			if from != to {
				link, err := loopback.NewLink(server.Listener.Addr().String())
				to.must(err)
				t.Cleanup(link.Close)
				from.links[to.name] = link
			}
		}
	}
	return regions
}

// startMesh returns regions that have heard each other.
func startMesh(t *testing.T, count int) []*region {
	var databases []*pgtest.DB
	for range count {
		databases = append(databases, pgtest.New(t))
	}
	regions := newMesh(t, databases...)
	for _, r := range regions {
		r.start()
	}
	hearEachOther(regions...)
	return regions
}

func (r *region) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *region) migrate(m keytable.Mapping) {
	r.must(migrations.Run(r.t.Context(), migrations.Options{
		URL: r.db.URL(pgtest.Owner), AgentRole: pgtest.Agent, AgentURL: r.db.URL(pgtest.Agent), Region: r.name, Peers: r.peers, Tables: []keytable.Mapping{m},
	}))
}

// agent returns an agent that does not lead.
func (r *region) agent() *Feeds {
	agents := map[string]string{}
	for name, link := range r.links {
		agents[name] = "http://" + link.Addr()
	}
	pool, err := db.Connect(r.t.Context(), r.url)
	r.must(err)
	node := peer.New(peer.Options{Region: r.name, Secrets: []string{"secret"}, Agents: agents})
	r.t.Cleanup(pool.Close)
	r.t.Cleanup(node.Close)
	return New(Options{
		Ledger: ledger.Options{URL: r.url, Region: r.name, Lease: time.Hour, Logger: slog.New(slog.NewTextHandler(&r.log, nil))},
		Pool:   pool, Node: node, Peers: r.peers, MarkerEvery: 50 * time.Millisecond, PassOnAfter: time.Second,
	})
}

// start replaces the region's leader. The given agents stand by.
func (r *region) start(standbys ...*Feeds) {
	r.stop()
	feeds := r.agent()
	var nodes []*peer.Node
	for _, f := range append(slices.Clone(standbys), feeds) {
		nodes = append(nodes, f.Node)
	}
	r.nodes.Store(&nodes)
	ctx, cancel := context.WithCancel(context.Background())
	var leading sync.WaitGroup
	leading.Go(func() { loop.Loop{What: "lead", Logger: feeds.Ledger.Logger}.Run(ctx, loop.Every(0, feeds.Lead)) })
	r.feeds, r.stop = feeds, func() {
		cancel()
		leading.Wait()
	}
	r.t.Cleanup(r.stop)
}

// hears waits until the region has all that a peer has committed so far.
func (r *region) hears(other *region) {
	r.t.Helper()
	now := time.Now()
	wait.For(r.t, r.name+" to hear "+other.name, func() bool {
		lag, known := r.feeds.Lag(other.name)
		return known && lag < time.Since(now)-time.Millisecond
	})
}

func hearEachOther(regions ...*region) {
	for _, r := range regions {
		for _, other := range regions {
			if r != other {
				r.hears(other)
			}
		}
	}
}

// pay claims and completes some keys, each with a body of a given size.
func (r *region) pay(prefix string, count, size int) {
	r.db.Exec(pgtest.App, "INSERT INTO keys (key) SELECT $1::text || n FROM generate_series(1, $2::int) n", prefix, count)
	r.db.Exec(pgtest.App, "UPDATE keys SET state = 'completed', charge = $2::text || key, body = repeat('x', $3) WHERE starts_with(key, $1)", prefix, r.name, size)
}

// has requires just this many results, now.
func (r *region) has(want int) {
	r.t.Helper()
	if got := r.results(); got != want {
		r.t.Fatalf("%s has %d results, want %d", r.name, got, want)
	}
}

func (r *region) results() int {
	return pgtest.Value[int](r.db, "SELECT count(*) FROM keys WHERE state = 'completed'")
}

func (r *region) logs(text string) {
	r.t.Helper()
	wait.For(r.t, fmt.Sprintf("%s to log %q", r.name, text), func() bool { return r.log.has(text) })
}

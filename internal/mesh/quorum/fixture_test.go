package quorum

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/migrations"
)

// mesh is voters and bidders on real databases, without the rest of an agent.
// Regions are named by one letter, so "abc" is a list of them.
type mesh struct {
	t       *testing.T
	regions map[string]*region
	links   map[[2]string]*loopback.Link
}

type region struct {
	mesh   *mesh
	name   string
	db     *pgtest.DB
	server *httptest.Server
	node   atomic.Pointer[peer.Node]
	voter  *Voter
	bidder *Bidder
	stop   func()
}

func newMesh(t *testing.T) *mesh {
	t.Parallel()
	return &mesh{t: t, regions: map[string]*region{}, links: map[[2]string]*loopback.Link{}}
}

// start brings up the named regions and waits until they vote.
func (m *mesh) start(names string) (first, second, third *region) {
	for name := range strings.SplitSeq(names, "") {
		m.region(name).start(names)
	}
	m.awaitVoting(names)
	return m.regions["a"], m.regions["b"], m.regions["c"]
}

func (m *mesh) awaitVoting(names string) {
	m.t.Helper()
	for name := range strings.SplitSeq(names, "") {
		r := m.regions[name]
		wait.For(m.t, name+" to vote", func() bool {
			s := r.status()
			return s.Voting && !s.Changing && slices.Equal(s.Regions, r.voter.roster)
		})
	}
}

func (m *mesh) region(name string) *region {
	if m.regions[name] == nil {
		r := &region{mesh: m, name: name, stop: func() {}}
		r.server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			if node := r.node.Load(); node != nil {
				node.ServeHTTP(w, req)
			} else {
				http.Error(w, "stopped", http.StatusBadGateway)
			}
		}))
		m.t.Cleanup(r.server.Close)
		m.regions[name] = r
	}
	return m.regions[name]
}

func (m *mesh) link(from, to string) *loopback.Link {
	path := [2]string{from, to}
	if m.links[path] == nil {
		l, err := loopback.NewLink(m.region(to).server.Listener.Addr().String())
		if err != nil {
			m.t.Fatal(err)
		}
		m.t.Cleanup(l.Close)
		m.links[path] = l
	}
	return m.links[path]
}

// between acts on the links from one region to others, and on those back.
func (m *mesh) between(one, others string, act func(*loopback.Link)) {
	for other := range strings.SplitSeq(others, "") {
		act(m.link(one, other))
		act(m.link(other, one))
	}
}

func (m *mesh) cut(one, others string) { m.between(one, others, (*loopback.Link).Cut) }

func (m *mesh) heal() {
	for l := range maps.Values(m.links) {
		if err := l.Heal(); err != nil {
			m.t.Fatal(err)
		}
	}
}

// use migrates db and makes it the region's from its next start.
func (r *region) use(db *pgtest.DB) {
	r.db = db
	err := migrations.Run(r.mesh.t.Context(), migrations.Options{URL: db.URL(pgtest.Owner), AgentRole: pgtest.Agent, AgentURL: db.URL(pgtest.Agent), Region: r.name})
	if err != nil {
		r.mesh.t.Fatal(err)
	}
}

// start starts or restarts the region, configured with the named regions.
func (r *region) start(names string) {
	r.open(names)
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	voter, stop := r.voter, r.stop
	go func() {
		defer close(done)
		_ = voter.Run(ctx, func() bool { return true })
	}()
	r.stop = func() {
		cancel()
		<-done
		stop()
	}
	r.mesh.t.Cleanup(r.stop)
}

// open is start without the agent's loop: the region answers, and checks nothing.
func (r *region) open(names string) {
	r.stop()
	if r.db == nil {
		r.use(pgtest.New(r.mesh.t))
	}
	peers := strings.Split(strings.ReplaceAll(names, r.name, ""), "")
	agents := map[string]string{}
	for _, name := range peers {
		agents[name] = "http://" + r.mesh.link(r.name, name).Addr()
	}
	node := peer.New(peer.Options{Region: r.name, Secrets: []string{"the secret of this test's mesh"}, Agents: agents})
	options := Options{
		Region: r.name, Peers: peers, Pool: r.db.Pool(pgtest.Agent), Node: node, Timeout: wait.Patience,
		Logger: slog.New(slog.NewTextHandler(r.mesh.t.Output(), nil)).With("region", r.name), Registerer: prometheus.NewRegistry(),
	}
	bidder := NewBidder(options)
	r.voter, r.bidder = NewVoter(options), bidder
	r.node.Store(node)
	r.stop = func() {
		r.node.CompareAndSwap(node, nil)
		bidder.Close()
		node.Close()
	}
	r.mesh.t.Cleanup(r.stop)
}

func (r *region) status() Status {
	r.mesh.t.Helper()
	status, err := ReadStatus(r.mesh.t.Context(), r.db.Pool(pgtest.Agent))
	if err != nil {
		r.mesh.t.Fatal(err)
	}
	return status
}

func (r *region) grants(key keytable.Key) []Grant {
	r.mesh.t.Helper()
	grants, err := ReadGrants(r.mesh.t.Context(), r.db.Pool(pgtest.Agent), key)
	if err != nil {
		r.mesh.t.Fatal(err)
	}
	return grants
}

// wins has the region win a key and start it.
func (r *region) wins(key keytable.Key) *Hold {
	r.mesh.t.Helper()
	hold := r.acquires(key)
	must(r.mesh.t, hold.Start(r.mesh.t.Context(), nil))
	return hold
}

func (r *region) acquires(key keytable.Key) *Hold {
	r.mesh.t.Helper()
	hold, err := r.bidder.Acquire(key, time.Hour)
	if err != nil {
		r.mesh.t.Fatalf("%s bids for %s: %v", r.name, key, err)
	}
	return hold
}

func (r *region) losesTo(holder string, key keytable.Key) {
	r.mesh.t.Helper()
	_, err := r.bidder.Acquire(key, time.Hour)
	if held, ok := errors.AsType[*HeldError](err); !ok || held.Region != holder {
		r.mesh.t.Fatalf("%s bids for %s: got %v, want it held in %s", r.name, key, err, holder)
	}
}

func (r *region) lacksMajority(key keytable.Key) {
	r.mesh.t.Helper()
	if _, err := r.bidder.Acquire(key, time.Hour); !errors.Is(err, ErrNoMajority) {
		r.mesh.t.Fatalf("%s bids for %s: got %v, want no majority", r.name, key, err)
	}
}

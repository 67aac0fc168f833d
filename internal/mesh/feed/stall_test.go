package feed

import (
	"bytes"
	"io"
	"net"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// splitDatabase has the region's agents read the WAL through one link, and do all else through another.
func (r *region) splitDatabase() (wal, sql *loopback.Link) {
	link := func() *loopback.Link {
		l, err := loopback.NewLink(r.db.Server.Addr())
		r.must(err)
		r.t.Cleanup(l.Close)
		return l
	}
	wal, sql = link(), link()
	relay := func(client net.Conn) {
		defer client.Close()
		var startup [4096]byte
		n, _ := client.Read(startup[:])
		target := sql
		if bytes.Contains(startup[:n], []byte("replication")) {
			target = wal
		}
		server, err := net.Dial("tcp", target.Addr())
		if err != nil {
			return
		}
		go func() {
			defer server.Close()
			_, _ = io.Copy(server, io.MultiReader(bytes.NewReader(startup[:n]), client))
		}()
		_, _ = io.Copy(client, server)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	r.must(err)
	r.t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go relay(client)
		}
	}()
	r.url = r.db.URLVia(listener.Addr().String(), pgtest.Agent)
	return wal, sql
}

// lagsBehind waits until the region does not claim to have what a peer committed half a second ago.
func (r *region) lagsBehind(other *region) {
	r.t.Helper()
	wait.For(r.t, r.name+" to lag behind "+other.name, func() bool {
		lag, known := r.feeds.Lag(other.name)
		return !known || lag > 500*time.Millisecond
	})
}

func TestAConnectionToTheDatabaseThatHangsIsReplacedSlow(t *testing.T) {
	for _, name := range []string{"wal", "sql"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			regions := newMesh(t, pgtest.NewOn(t, pgtest.NewServer(t, pgserver.Options{})), pgtest.New(t))
			a, b := regions[0], regions[1]
			wal, sql := a.splitDatabase()
			a.start()
			b.start()
			hearEachOther(a, b)

			map[string]*loopback.Link{"wal": wal, "sql": sql}[name].Strand()
			a.pay("a", 1, 10)
			b.pay("b", 1, 10)
			hearEachOther(a, b)
			a.has(2)
			b.has(2)
		})
	}
}

func TestLagGrowsWhileTheTableIsLocked(t *testing.T) {
	regions := startMesh(t, 2)
	a, b := regions[0], regions[1]
	building := b.db.Connect(pgtest.Owner)
	_, err := building.Exec(t.Context(), "BEGIN; CREATE INDEX ON keys (charge)")
	b.must(err)
	a.pay("k", 3, 10)
	b.lagsBehind(a)

	_, err = building.Exec(t.Context(), "COMMIT")
	b.must(err)
	b.hears(a)
	b.has(3)
}

func TestFramesThatWaitShareAMerge(t *testing.T) {
	regions := startMesh(t, 2)
	a, b := regions[0], regions[1]
	building := b.db.Connect(pgtest.Owner)
	_, err := building.Exec(t.Context(), "BEGIN; CREATE INDEX ON keys (charge)")
	b.must(err)
	const commits = 30
	for n := range commits {
		a.db.Exec(pgtest.App, "INSERT INTO keys (key, state) VALUES ($1::int, 'completed')", n)
		wait.Equal(t, "the keys in a's ledger", n+1, func() int { return pgtest.Value[int](a.db, "SELECT count(*) FROM idemesh.ledger") })
	}
	b.lagsBehind(a)

	_, err = building.Exec(t.Context(), "COMMIT")
	b.must(err)
	b.hears(a)
	b.has(commits)
	if merges := pgtest.Value[int](b.db, "SELECT count(DISTINCT xmin::text) FROM keys"); merges > commits/3 {
		t.Errorf("%d commits took %d merges", commits, merges)
	}
}

func TestLagGrowsWhileTheRegionsOwnCaptureIsBehindSlow(t *testing.T) {
	regions := newMesh(t, pgtest.New(t), pgtest.New(t))
	a, b := regions[0], regions[1]
	wal, _ := b.splitDatabase()
	a.start()
	b.start()
	b.pay("k", 1, 10)
	a.hears(b)

	// Both clean up, and the key is used again. b's table does not take that until its own delete is captured.
	wal.Hang()
	for _, r := range regions {
		r.db.Exec(pgtest.App, "DELETE FROM keys")
	}
	a.pay("k", 1, 10)
	term := b.feeds.term.Load()
	b.lagsBehind(a)
	if b.feeds.term.Load() != term {
		t.Fatal("lag was healthy for as long as the writer ran")
	}
	b.must(wal.Heal())
	wait.Equal(t, "b to show the key's next use", 1, b.results)
	b.hears(a)
}

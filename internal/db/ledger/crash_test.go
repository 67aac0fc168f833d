package ledger

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// fuse is a proxy that ends a writer's SQL connection at one of its messages, as a kill does.
type fuse struct {
	// left is how many more pieces the server gets: the first half of a message, or the rest, which goes unanswered if it is the last.
	left atomic.Int64
}

func (f *fuse) serve(t *testing.T, server string) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go f.relay(client, server)
		}
	}()
	return listener.Addr().String()
}

func (f *fuse) relay(client net.Conn, addr string) {
	defer client.Close()
	server, err := net.Dial("tcp", addr)
	if err != nil {
		return
	}
	go func() {
		defer server.Close()
		_, _ = io.Copy(client, server)
		_, _ = io.Copy(io.Discard, server) // The server finishes what it was sent.
	}()
	defer server.(*net.TCPConn).CloseWrite() //nolint:errcheck // The server may be gone.
	buffer := make([]byte, 1<<16)
	for n, err := client.Read(buffer); err == nil; n, err = client.Read(buffer) {
		for _, piece := range [][]byte{buffer[:n/2], buffer[n/2 : n]} {
			// The reader's status messages come by the clock, and are no step of a commit.
			last := buffer[0] != 'd' && f.left.Add(-1) == 0
			if last {
				_ = client.Close()
			}
			if _, err := server.Write(piece); err != nil || last {
				return
			}
		}
	}
}

// history describes an entry without its times.
func history(e *crdt.Entry) (lines []string) {
	for _, v := range e.Versions {
		lines = append(lines, fmt.Sprint(v.Origin, " ", value(v.Row, "state"), " ", value(v.Row, "charge"), " ", v.Deleted, v.TakenOver, v.Unseen, v.Floor > 0))
	}
	slices.Sort(lines)
	return lines
}

func TestAKillAtEachStepOfACommitLosesAndRepeatsNothing(t *testing.T) {
	a, b := newRegion(t, "a", surrogateTable), newRegion(t, "b", surrogateTable)
	var f fuse
	a.options.URL = a.db.URLVia(f.serve(t, a.db.Server.Addr()), pgtest.Agent)
	want := []string{"a completed ch_1 true false false false", "a completed ch_2 false false false true", "a pending  true false false false"}
	for step := int64(1); ; step++ {
		own, peers := fmt.Sprint("own ", step), fmt.Sprint("peer ", step)
		b.app(claim(peers), complete(peers, "ch_b"))
		b.catchUp()
		a.open()
		a.catchUp()
		a.app(claim(own), remove(own), claim(own), complete(own, "ch_1"), remove(own), claim(own)+complete(own, "ch_2"))

		f.left.Store(step)
		err := a.writer.Merge(t.Context(), b.outbox)
		for err == nil && pgtest.Value[int](a.db, "SELECT count(*) FROM idemesh.capture, idemesh.marks WHERE passed < mark") > 0 {
			err = a.writer.Step(t.Context())
		}
		if f.left.Store(0); err == nil {
			if step < 20 {
				t.Fatalf("a merge and a capture took only %d steps", step)
			}
			return
		}

		a.open()
		a.hear(b)
		a.catchUp()
		if got := history(a.entry(own)); !slices.Equal(got, want) {
			t.Fatalf("killed at step %d, the ledger has %q", step, got)
		}
		if got := history(a.entry(peers)); !slices.Equal(got, []string{"b completed ch_b false false false false"}) {
			t.Fatalf("killed at step %d, the ledger has %q of the peer's key", step, got)
		}
		if rows := pgtest.Value[int](a.db, "SELECT count(*) FROM keys WHERE state = 'completed'"); rows != int(2*step) || len(a.items) > 0 {
			t.Fatalf("killed at step %d, the table has %d results, and %v is owed", step, rows, a.items)
		}
	}
}

func TestCommitsThatPostgresSendsAgainAreSkipped(t *testing.T) {
	server := pgtest.NewServer(t, pgserver.Options{})
	a := install(t, pgtest.NewOn(t, server), "a", plainTable)
	a.open()
	a.catchUp()
	a.app(claim("k"), complete("k", "ch_1"), remove("k"), claim("k"))
	a.means("k#1 pending", "k#1 completed ch_1", "k#1 completed ch_1 deleted", "k#2 pending")
	wait.For(t, "the slot to be confirmed", func() bool {
		return pgtest.Value[bool](a.db, "SELECT confirmed_flush_lsn - '0/0' = place - shift FROM pg_replication_slots, idemesh.capture")
	})

	// The slot's position was not on disk yet.
	server.Crash()
	a.must(server.Restart(t.Context()))
	a.open()
	a.app(complete("k", "ch_2"))
	a.means("k#2 completed ch_2")
}

func TestOnlyTheLastWriterCommits(t *testing.T) {
	a := newRegion(t, "a", plainTable)
	a.app(claim("k"))
	frozen := a.writer
	defer frozen.Close()
	var changes []Change
	for len(changes) == 0 {
		var err error
		changes, err = frozen.Read(t.Context())
		a.must(err)
	}
	a.writer = nil
	a.open()
	a.app(complete("k", "ch_1"))
	a.means("k#1 pending", "k#1 completed ch_1")
	if err := frozen.Capture(t.Context(), changes); !errors.Is(err, ErrReplaced) {
		t.Errorf("the writer before got %v", err)
	}
	if state := a.entry("k").Table.Shown.State; state != crdt.Completed {
		t.Error("the writer before has undone the completion")
	}
}

// standbyNames sets the standbys that commits wait for. There is none.
func standbyNames(r *region, names string) {
	r.must(r.db.Server.Exec(r.t.Context(), fmt.Sprintf("ALTER SYSTEM SET synchronous_standby_names = '%s'", names)))
	r.must(r.db.Server.Exec(r.t.Context(), "SELECT pg_reload_conf()"))
}

// commitAndWait starts a transaction, and returns once its commit waits for a standby.
func commitAndWait(r *region, sql string) {
	waiting := func() int {
		return pgtest.Value[int](r.db, "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND usename = 'app'")
	}
	// The setting takes a moment to reach every process, so first some commit must be seen to wait.
	for i, probe := range []string{"CREATE TEMPORARY TABLE probe (); SELECT pg_logical_emit_message(true, 'probe', '')", sql} {
		wait.For(r.t, "a commit to wait for a standby", func() bool {
			done := make(chan error, 1)
			go func() { done <- r.db.Database.Exec(context.Background(), pgtest.App, probe) }()
			wait.For(r.t, "a commit to end or wait", func() bool { return len(done) > 0 || waiting() > i })
			return len(done) == 0
		})
	}
}

func TestNothingLeavesAndNoCommitIsConfirmedWithoutTheStandby(t *testing.T) {
	a := install(t, pgtest.NewOn(t, pgtest.NewServer(t, pgserver.Options{})), "a", plainTable)
	a.open()
	a.catchUp()
	standbyNames(a, "*")
	commitAndWait(a, claim("k"))
	stepped := make(chan error)
	go func() {
		var err error
		for err == nil && len(a.outbox) == 0 {
			err = a.writer.Step(t.Context())
		}
		stepped <- err
	}()
	waiting := func() int {
		return pgtest.Value[int](a.db, "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
	}
	wait.Equal(t, "the ledger's commit to wait too", 3, waiting)
	for range 2 {
		last := pgtest.Value[string](a.db, "SELECT coalesce(reply_time::text, '') FROM pg_stat_replication")
		wait.For(t, "the reader's next status", func() bool {
			return pgtest.Value[bool](a.db, "SELECT coalesce(reply_time::text <> $1 AND flush_lsn IS NULL, false) FROM pg_stat_replication", last)
		})
	}
	if waiting() != 3 {
		t.Fatal("the reader has confirmed a commit")
	}

	// Postgres reports success for a wait that is cancelled.
	a.db.Exec(pgtest.Superuser, "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND usename = 'agent'")
	if err := <-stepped; err == nil || len(a.outbox) > 0 {
		t.Errorf("a commit that no standby has was taken for durable: %v", err)
	}
}

func TestACommitThatIsDecodedButNotVisibleIsNoDifference(t *testing.T) {
	a := install(t, pgtest.NewOn(t, pgtest.NewServer(t, pgserver.Options{})), "a", plainTable)
	a.open()
	a.catchUp()
	a.app(claim("k"))
	a.means("k#1 pending")

	// Only the application's commit waits, as when the standby confirms the ledger's before it wakes.
	_, err := a.writer.conn.Exec(t.Context(), "SET synchronous_commit = local")
	a.must(err)
	standbyNames(a, "absent")
	commitAndWait(a, complete("k", "ch_1"))
	a.means("k#1 completed ch_1")
	a.writer.at.tables[0].startScan(a.writer.at.tables[0].shape)
	a.means()
	if e := a.entry("k"); e.Missing || len(e.Versions) != 1 {
		t.Errorf("the scan took the old row for a write: %q", history(e))
	}
}

func TestAPartIsNotCapturedAgainAfterAKeepalive(t *testing.T) {
	a := newRegion(t, "a", plainTable)
	a.app("BEGIN; " + claim("k") + claim("l") + "COMMIT")
	changes := a.readAll()
	a.must(a.writer.Capture(t.Context(), changes[:1]))
	// A new writer gets the transaction from its start, and Postgres may first say how far it has read.
	keepalive := Change{kind: passedOver, Tx: crdt.Tx{Commit: changes[0].Tx.Commit - 1}}
	a.must(a.writer.Capture(t.Context(), append([]Change{keepalive}, changes...)))
	a.means("k#1 pending", "l#1 pending")
}

func TestASlotThatIsLostHalfwayThroughAnOverwriteEndsNoResult(t *testing.T) {
	a := newRegion(t, "a", plainTable)
	const fill = "INSERT INTO keys (key, state, charge, created_at, expires_at) VALUES ('k', 'completed', 'ch_1', '2020-01-01', '2100-01-01');"
	a.app(fill)
	a.catchUp()
	a.news()
	a.app("BEGIN; " + remove("k") + fill + "COMMIT")
	a.must(a.writer.Capture(t.Context(), a.readAll()[:1]))
	a.loseSlot()
	a.open()
	a.shows("k completed ch_1")
	a.means()
}

func TestARowWhoseDeletionIsDecodedButNotVisibleIsNotAdopted(t *testing.T) {
	a := install(t, pgtest.NewOn(t, pgtest.NewServer(t, pgserver.Options{})), "a", surrogateTable+oldRow)
	a.open()
	_, err := a.writer.conn.Exec(t.Context(), "SET synchronous_commit = local")
	a.must(err)
	a.workUntil("the scan to come to the rows", func() bool { return a.writer.at.tables[0].scan == scanRows })
	a.writer.tables[0].sighting = nil
	standbyNames(a, "absent")
	commitAndWait(a, remove("old"))
	for range 3 {
		a.captureAll()
	}
	standbyNames(a, "")
	a.means()
}

func TestAWriterDoesNotGoOnFromAPositionThatARestoreHasUndone(t *testing.T) {
	a := newRegion(t, "a", plainTable)
	a.db.Exec(pgtest.Owner, "CREATE TABLE saved AS TABLE idemesh.capture")
	a.app(claim("k"))
	a.catchUp()
	a.db.Exec(pgtest.Owner, "DELETE FROM idemesh.ledger; DELETE FROM idemesh.capture; INSERT INTO idemesh.capture TABLE saved")
	if err := a.writer.Exec(t.Context(), pgx.Batch{}); !errors.Is(err, ErrReplaced) {
		t.Errorf("the writer got %v", err)
	}
}

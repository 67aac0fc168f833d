package ledger

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/migrations"
)

const (
	columns = `state text NOT NULL DEFAULT 'pending', charge text, body text,
		created_at timestamptz NOT NULL DEFAULT now(), expires_at timestamptz NOT NULL DEFAULT now() + '1 day'`
	plainTable     = "CREATE TABLE keys (key text PRIMARY KEY, " + columns + ")"
	surrogateTable = "CREATE TABLE keys (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, key text NOT NULL UNIQUE, " + columns + ")"
	// large is a value that Postgres stores outside its row.
	large = "(SELECT string_agg(md5(n::text), '') FROM generate_series(1, 400) n)"
)

var mapping = keytable.Mapping{Name: "keys", Key: []string{"key"}, Effect: "charge"}

func claim(key string) string { return fmt.Sprintf("INSERT INTO keys (key) VALUES ('%s');", key) }

func complete(key, charge string) string {
	return fmt.Sprintf("UPDATE keys SET state = 'completed', charge = '%s' WHERE key = '%s';", charge, key)
}

func remove(key string) string { return fmt.Sprintf("DELETE FROM keys WHERE key = '%s';", key) }

// region is a database with a ledger. Its writer works only while a test has it do so.
type region struct {
	t       *testing.T
	db      *pgtest.DB
	options Options
	writer  *Writer

	// outbox is the versions that no peer has been given, and unread those that the test has not seen.
	outbox, unread []Incoming
	executions     []crdt.ID
	// items has the reason of each open item, by its key and its loser's charge.
	items    map[string]crdt.Reason
	evidence []string
}

// newRegion adopts the table that some SQL makes, with any rows that it has.
func newRegion(t *testing.T, name, ddl string) *region {
	r := install(t, pgtest.New(t), name, ddl)
	r.open()
	r.catchUp()
	return r
}

func install(t *testing.T, db *pgtest.DB, name, ddl string) *region {
	r := &region{t: t, db: db, items: map[string]crdt.Reason{}}
	r.options = Options{URL: db.URL(pgtest.Agent), Region: name, Lease: time.Hour, Committed: r.committed, Logger: slog.New(slog.DiscardHandler)}
	db.Exec(pgtest.Owner, ddl+"; GRANT SELECT, INSERT, UPDATE, DELETE, TRUNCATE ON keys TO app")
	r.must(migrations.Run(t.Context(), migrations.Options{URL: db.URL(pgtest.Owner), AgentRole: pgtest.Agent, AgentURL: r.options.URL, Region: name, Peers: []string{"peer"}, Tables: []keytable.Mapping{mapping}}))
	t.Cleanup(r.close)
	return r
}

func (r *region) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *region) open() {
	r.t.Helper()
	var err error
	r.close()
	r.writer, err = Open(r.t.Context(), r.options)
	r.must(err)
}

func (r *region) setLease(lease time.Duration) {
	r.options.Lease = lease
	r.open()
}

func (r *region) close() {
	if r.writer != nil {
		r.writer.Close()
		r.writer = nil
	}
}

func (r *region) committed(c Commit) {
	for _, o := range c.Outcomes {
		news := Incoming{Key: o.Key}
		for _, v := range o.Versions {
			news.Versions = append(news.Versions, v.Version)
		}
		if len(news.Versions) > 0 {
			r.outbox, r.unread = append(r.outbox, news), append(r.unread, news)
		}
		for _, e := range o.Evidence {
			r.evidence = append(r.evidence, value(e.Row, "charge"))
		}
		if o.Verdicts == nil {
			continue
		}
		for _, owed := range o.Verdicts.Owed {
			r.items[strings.TrimSpace(string(o.Key)+" "+value(owed.Loser.Row, "charge"))] = owed.Reason
		}
	}
}

func value(row crdt.Row, column string) string {
	text, _ := row.Get(column)
	return string(text)
}

// app runs each of the application's transactions.
func (r *region) app(transactions ...string) {
	r.t.Helper()
	for _, sql := range transactions {
		r.db.Exec(pgtest.App, sql)
	}
}

// workUntil lets the writer work until a condition holds.
func (r *region) workUntil(what string, holds func() bool) {
	r.t.Helper()
	ctx, cancel := context.WithTimeout(r.t.Context(), wait.Patience)
	defer cancel()
	for !holds() {
		if err := r.writer.Step(ctx); err != nil {
			r.t.Fatalf("waiting for %s: %v", what, err)
		}
	}
}

// captureAll has capture read every commit made so far.
func (r *region) captureAll() {
	r.t.Helper()
	mark, err := r.writer.Mark(r.t.Context())
	r.must(err)
	r.workUntil("capture", func() bool { return r.writer.Progress().Passed >= mark })
}

// catchUp also waits for any scan, and for the merges that are due.
func (r *region) catchUp() {
	r.t.Helper()
	r.must(r.writer.watchCatalog(r.t.Context()))
	r.captureAll()
	r.workUntil("the scan", func() bool { return !r.writer.Scanning() && r.writer.nextDue > r.writer.at.Clock+1e6 })
}

// hear merges what a peer has captured.
func (r *region) hear(peer *region) {
	r.t.Helper()
	peer.catchUp()
	r.must(r.writer.Merge(r.t.Context(), peer.outbox))
	peer.outbox = nil
}

// news describes the versions that the test has not seen, key by key. Executions are numbered as they appear.
func (r *region) news() (lines []string) {
	slices.SortStableFunc(r.unread, func(a, b Incoming) int { return strings.Compare(string(a.Key), string(b.Key)) })
	for _, in := range r.unread {
		for _, v := range slices.DeleteFunc(slices.Clone(in.Versions), func(v crdt.Version) bool { return v.Replay }) {
			if !slices.Contains(r.executions, v.ID()) {
				r.executions = append(r.executions, v.ID())
			}
			words := []string{fmt.Sprintf("%.10s#%d", string(in.Key), slices.Index(r.executions, v.ID())+1), value(v.Row, "state"), value(v.Row, "charge")}
			for i, marked := range []bool{v.Deleted, v.TakenOver, v.Adopted, v.FinishedElsewhere, v.Unordered && !v.Unseen, v.Unseen} {
				if marked {
					words = append(words, []string{"deleted", "taken-over", "adopted", "finished", "unordered", "unseen"}[i])
				}
			}
			lines = append(lines, strings.Join(strings.Fields(strings.Join(words, " ")), " "))
		}
	}
	r.unread = nil
	return lines
}

// means requires that what was written since the last call is captured as these versions.
func (r *region) means(want ...string) {
	r.t.Helper()
	r.catchUp()
	if got := r.news(); !slices.Equal(got, want) {
		r.t.Fatalf("%s captured\n\t%s\nwant\n\t%s", r.options.Region, strings.Join(got, "\n\t"), strings.Join(want, "\n\t"))
	}
}

func (r *region) shows(want ...string) {
	r.t.Helper()
	r.catchUp()
	if got := pgtest.Column[string](r.db, "SELECT concat_ws(' ', key, state, charge) FROM keys ORDER BY key"); !slices.Equal(got, want) {
		r.t.Fatalf("%s shows %q, want %q", r.options.Region, got, want)
	}
}

func (r *region) owes(want ...string) {
	r.t.Helper()
	r.catchUp()
	var got []string
	for item, reason := range r.items {
		got = append(got, item+": "+string(reason))
	}
	if slices.Sort(got); !slices.Equal(got, want) {
		r.t.Fatalf("%s owes %q, want %q", r.options.Region, got, want)
	}
}

func (r *region) entry(key string) *crdt.Entry {
	r.t.Helper()
	e, err := r.writer.Entry(r.t.Context(), keytable.NewKey(key))
	r.must(err)
	return e
}

// loseSlot stops the agent and drops its slot.
func (r *region) loseSlot() {
	r.close()
	wait.NoError(r.t, "the slot to be dropped", func() error {
		return r.db.Database.Exec(r.t.Context(), pgtest.Superuser, "SELECT pg_drop_replication_slot("+keytable.SlotNameSQL+")")
	})
}

// readAll returns the changes of every commit made so far, and captures none.
func (r *region) readAll() (changes []Change) {
	r.t.Helper()
	mark, err := r.writer.Mark(r.t.Context())
	r.must(err)
	for len(changes) == 0 || changes[len(changes)-1].mark < mark {
		more, err := r.writer.Read(r.t.Context())
		r.must(err)
		changes = append(changes, more...)
	}
	return changes
}

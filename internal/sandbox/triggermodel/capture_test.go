package triggermodel_test

import (
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/triggermodel"
)

// Each write of a history goes to a table with the trigger, and to a bare one whose WAL is captured.
// The ledger first gets the state that the trigger has, so that one difference does not lead to others.
func TestCaptureGivesEachWriteTheTriggersMeaning(t *testing.T) {
	triggers, captures := map[string]*region{}, map[string]*captured{}
	for _, name := range []string{"a", "b", "c"} {
		triggers[name], captures[name] = newRegion(t, name), newCaptured(t, name)
	}
	writes := map[string]int{}
	for seed := range *histories {
		key := keytable.NewKey(fmt.Sprint("key ", seed))
		style := triggermodel.Style{RaceFree: seed%5 == 0, Forks: seed%5 == 1, Upgrades: seed%5 == 2, Lasting: seed%3 == 0}
		doubts := map[string][]crdt.ItemID{}
		triggermodel.Play(seed, len(triggers), style, func(s triggermodel.Step) {
			name := s.Region.Name
			defer func() { doubts[name] = doubtsOf(s.Region) }()
			idle := s.Action == triggermodel.Merge && len(s.Incoming)+len(s.Region.Versions()) == 0 && s.Before == nil
			if idle || s.Action == triggermodel.Send || s.Action == triggermodel.Upgrade {
				return
			}
			r := triggers[name]
			if s.Action != triggermodel.Insert && s.Action != triggermodel.Update && s.Action != triggermodel.Delete {
				r.play(key, s)
				return
			}
			before, evidence := r.fetch(key), r.evidence()
			r.play(key, s)
			want := write{newVersions(before, r.fetch(key)), r.evidence() - evidence}
			got := captures[name].play(key, s, before, doubts[name])
			difference := "none"
			if got.String() != want.String() {
				if difference = designed(s, before, doubts[name], got, want); difference == "" {
					t.Fatalf("seed %d: %s\nbefore:  %s\ncapture: %s\ntrigger: %s", seed, s, describe(before.Shown, before.Hidden, nil), got, want)
				}
			}
			writes[difference]++
		})
	}
	t.Logf("writes by their difference: %v", writes)
	if writes["none"] < 5*int(*histories) {
		t.Errorf("too few writes were compared: %v", writes)
	}
}

// write is what one write was taken to mean.
type write struct {
	versions []crdt.Version
	evidence int
}

// String leaves out the format, since capture has no format switch.
func (w write) String() string {
	return fmt.Sprintf("%s with %d pieces of evidence", strings.ReplaceAll(triggermodel.Describe(w.versions...), " format-1", ""), w.evidence)
}

// designed names the rule by which capture differs from the trigger, or returns "".
func designed(s triggermodel.Step, before merge.Record, doubts []crdt.ItemID, got, want write) string {
	old := before.Shown
	if old == nil {
		return ""
	}
	endsAClaim := func(v crdt.Version) bool { return v.Deleted && v.State == crdt.Pending }
	ofThisUse := func(v crdt.Version) bool {
		return len(doubts) > 0 && v.ID() == doubts[len(doubts)-1].Loser && old.Floor <= v.Born
	}
	startsOne := len(got.versions) == 1 && got.versions[0].TakenOver && got.versions[0].ID() != old.ID()
	switch result := old.State == crdt.Completed; {
	case result && (write{slices.DeleteFunc(slices.Clone(got.versions), endsAClaim), got.evidence}).String() == want.String():
		return "a result that ends takes the hidden claims with it"
	case result && len(want.versions) == 0 && got.evidence == 1 && s.Content.State == crdt.Pending && startsOne:
		return "a late write that leaves a claim is not undone"
	case len(doubts) > 0 && got.evidence == 0 && !slices.ContainsFunc(before.Hidden, ofThisUse):
		return "a doubt ends with its use of the key"
	case result && !old.Format2 && s.Content.Effect != triggermodel.ContentOf(old.Row).Effect && startsOne:
		return "an overwritten result from before format 2 is reported too"
	}
	return ""
}

func doubtsOf(r *triggermodel.Region) (doubts []crdt.ItemID) {
	for id, item := range r.Items {
		if item.Reason == crdt.LeaseExpired {
			doubts = append(doubts, crdt.ItemID{Loser: id.ID, Second: id.Second})
		}
	}
	slices.SortFunc(doubts, func(a, b crdt.ItemID) int { return int(a.Loser.Born - b.Loser.Born) })
	return doubts
}

func (r *region) fetch(key keytable.Key) merge.Record {
	records, err := r.store.Fetch(r.t.Context(), key)
	if err != nil {
		r.t.Fatal(err)
	}
	return records[0]
}

func (r *region) evidence() int {
	return pgtest.Value[int](r.db, "SELECT count(*) FROM idemesh.evidence")
}

func versionsOf(r merge.Record) []crdt.Version {
	if r.Shown == nil {
		return r.Hidden
	}
	return append(slices.Clone(r.Hidden), *r.Shown)
}

func newVersions(before, after merge.Record) []crdt.Version {
	return slices.DeleteFunc(slices.Clone(versionsOf(after)), func(v crdt.Version) bool {
		return slices.ContainsFunc(versionsOf(before), func(old crdt.Version) bool { return triggermodel.Describe(old) == triggermodel.Describe(v) })
	})
}

// captured is a region with a bare table and a ledger.
type captured struct {
	t      *testing.T
	db     *pgtest.DB
	writer *ledger.Writer
	clock  int64
	last   write
}

func newCaptured(t *testing.T, name string) *captured {
	c := &captured{t: t, db: pgtest.New(t)}
	c.db.Exec(pgtest.Owner, runsTable)
	table, err := keytable.Inspect(t.Context(), c.db.Pool(pgtest.Owner), runsMapping)
	c.must(err)
	sql, err := ledger.InstallSQL(t.Context(), c.db.Pool(pgtest.Owner), table, pgtest.Agent)
	c.must(err)
	c.db.Exec(pgtest.Owner, sql)
	c.writer, err = ledger.Open(t.Context(), ledger.Options{
		URL: c.db.URL(pgtest.Agent), Region: name, Mapping: runsMapping, TimeZone: time.UTC,
		Lease: triggermodel.Lease * time.Microsecond, Listener: c, Logger: slog.New(slog.DiscardHandler),
	})
	c.must(err)
	t.Cleanup(c.writer.Close)
	for c.writer.Scanning() {
		c.must(c.writer.Step(t.Context()))
	}
	return c
}

func (c *captured) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

func (c *captured) Record(*pgx.Batch, []ledger.Outcome) {}

func (c *captured) Horizon() int64 { return 0 }

func (c *captured) Committed(outcomes []ledger.Outcome) {
	for _, o := range outcomes {
		c.last.evidence += len(o.Evidence)
		for _, v := range o.Versions {
			// The merge that follows may find that a row from before adoption is a copy.
			if !v.Found && v.Editor != "" && v.Edit >= c.clock {
				c.last.versions = append(c.last.versions, v.Version)
			}
		}
	}
}

// play makes one write on the state that the trigger had before it.
func (c *captured) play(key keytable.Key, s triggermodel.Step, before merge.Record, doubts []crdt.ItemID) write {
	entry := &crdt.Entry{Doubts: doubts}
	for _, v := range versionsOf(before) {
		entry.Versions = append(entry.Versions, &crdt.Known{Version: v})
	}
	c.db.Exec(pgtest.App, "DELETE FROM runs WHERE key = $1", string(key))
	if before.Shown != nil {
		entry.Table = crdt.Table{State: crdt.Showing, Shown: entry.Versions[len(entry.Versions)-1], Stored: before.Shown.Row}
		apply(c.db, key, triggermodel.Step{Action: triggermodel.Insert, Content: triggermodel.ContentOf(before.Shown.Row)})
	}
	c.capture(s.Region.Clock)
	c.must(c.writer.Import(c.t.Context(), key, entry))

	c.last = write{}
	apply(c.db, key, s)
	c.capture(s.Region.Clock)
	return c.last
}

// capture reads all commits so far, as if they had been made at the model's time.
func (c *captured) capture(clock int64) {
	mark, err := c.writer.Mark(c.t.Context())
	c.must(err)
	for c.clock = clock; c.writer.Progress().Passed < mark; {
		changes, err := c.writer.Read(c.t.Context())
		c.must(err)
		for i := range changes {
			changes[i].Tx.Time = clock
		}
		c.must(c.writer.Capture(c.t.Context(), changes))
	}
}

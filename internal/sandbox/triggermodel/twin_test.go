package triggermodel_test

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/triggermodel"
	"github.com/idemesh/idemesh/migrations"
)

var histories = flag.Uint64("histories", 60, "random histories to play against Postgres")

// Every step of a history is played twice: on the model, and as SQL on real
// databases through the real trigger and store. Both must then hold the same
// versions, stamp for stamp, and owe the same items.
func TestRandomSQLHistoriesAgreeWithTheModel(t *testing.T) {
	regions := map[string]*region{}
	for _, name := range []string{"a", "b", "c"} {
		regions[name] = newRegion(t, name)
	}
	played := map[triggermodel.Action]int{}
	for seed := range *histories {
		key := keytable.NewKey(fmt.Sprint("key ", seed))
		var story strings.Builder
		holds := map[*triggermodel.Region]bool{}
		style := triggermodel.Style{RaceFree: seed%5 == 0, Forks: seed%5 == 1, Upgrades: seed%5 == 2, Lasting: seed%3 == 0}
		triggermodel.Play(seed, len(regions), style, func(s triggermodel.Step) {
			idle := s.Action == triggermodel.Merge && len(s.Incoming) == 0 && !holds[s.Region]
			holds[s.Region] = len(s.Region.Versions()) > 0
			if idle || s.Action == triggermodel.Send || s.Action == triggermodel.Upgrade {
				return
			}
			fmt.Fprintln(&story, s)
			played[s.Action]++
			r := regions[s.Region.Name]
			r.play(key, s)
			if got, want := r.state(key), stateOf(s.Region); got != want {
				t.Fatalf("seed %d:\n%s\nPostgres: %s\nmodel:    %s", seed, story.String(), got, want)
			}
		})
	}
	t.Logf("steps played: %v", played)
	if len(played) != 8 {
		t.Errorf("not every kind of step was played: %v", played)
	}
}

const runsTable = `
	CREATE TABLE runs (key text PRIMARY KEY, state text NOT NULL, status int NOT NULL, effect text NOT NULL, expires bigint NOT NULL, lock int NOT NULL);
	GRANT SELECT, INSERT, UPDATE, DELETE ON runs TO app`

var runsMapping = keytable.Mapping{Name: "runs", Key: []string{"key"}, StatusCode: "status", Effect: "effect", Expires: "expires"}

type region struct {
	t              *testing.T
	db             *pgtest.DB
	store          *merge.Store
	clock, horizon int64
	format2        bool
}

func newRegion(t *testing.T, name string) *region {
	r := &region{t: t, db: pgtest.New(t)}
	// In this one database, the clock is a table.
	r.db.Exec(pgtest.Superuser, fmt.Sprintf(`
		CREATE TABLE public.clock AS SELECT %d::bigint AS micros;
		ALTER FUNCTION pg_catalog.clock_timestamp RENAME TO real_clock_timestamp;
		CREATE FUNCTION pg_catalog.clock_timestamp() RETURNS timestamptz LANGUAGE plpgsql SECURITY DEFINER
		AS $$ BEGIN RETURN (SELECT timestamptz 'epoch' + micros * interval '1 microsecond' FROM public.clock); END $$`, triggermodel.Epoch))
	r.db.Exec(pgtest.Owner, runsTable)
	err := migrations.Run(t.Context(), migrations.Options{URL: r.db.URL(pgtest.Owner), AgentRole: pgtest.Agent, Region: name, Peers: []string{"z"}, Mapping: runsMapping})
	if err != nil {
		t.Fatal(err)
	}
	r.db.Exec(pgtest.Owner, "INSERT INTO idemesh.markers VALUES ('z', gen_random_uuid(), 0, 0, 0, 0, 0, $1)", crdt.Never)
	pool, err := db.Connect(t.Context(), r.db.URL(pgtest.Agent))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(pool.Close)
	if r.store, err = merge.Open(t.Context(), pool, merge.Options{Region: name, Mapping: runsMapping, Lease: triggermodel.Lease * time.Microsecond}); err != nil {
		t.Fatal(err)
	}
	return r
}

func (r *region) play(key keytable.Key, s triggermodel.Step) {
	if r.clock != s.Region.Clock || r.horizon != s.Region.Horizon {
		r.clock, r.horizon = s.Region.Clock, s.Region.Horizon
		r.db.Exec(pgtest.Superuser, fmt.Sprintf("UPDATE clock SET micros = %d; UPDATE idemesh.peers SET heard = %d", r.clock, r.horizon))
	}
	// Every history starts anew in the same databases, so the format must be able to go back.
	if r.format2 != s.Region.Format2 {
		r.format2 = s.Region.Format2
		r.db.Exec(pgtest.Owner, fmt.Sprintf("CREATE OR REPLACE FUNCTION idemesh.written_format() RETURNS integer LANGUAGE sql IMMUTABLE RETURN 1 + %t::int", r.format2))
	}
	var err error
	switch s.Action {
	case triggermodel.Seed, triggermodel.Insert, triggermodel.Update, triggermodel.Delete:
		apply(r.db, key, s)
	case triggermodel.Replay:
		err = r.store.RecordReplay(r.t.Context(), key, func(v *crdt.Version) bool { return v.ID() == s.Before.ID() })
	case triggermodel.BackUp, triggermodel.Restore:
		for i, table := range []string{"runs", "idemesh.executions", "idemesh.compensations"} {
			sql := "DROP TABLE IF EXISTS backup%d; CREATE TABLE backup%[1]d AS TABLE %s"
			if s.Action == triggermodel.Restore {
				sql = "SET LOCAL idemesh.merging = on; DELETE FROM %[2]s; INSERT INTO %[2]s OVERRIDING SYSTEM VALUE TABLE backup%[1]d"
			}
			r.db.Exec(pgtest.Owner, fmt.Sprintf(sql, i, table))
		}
	case triggermodel.Merge:
		record := merge.Record{Key: key}
		for _, v := range s.Incoming {
			v.Row = crdt.Row{Columns: slices.Insert(slices.Clone(v.Row.Columns), 2, "key"), Values: slices.Insert(slices.Clone(v.Row.Values), 2, []byte(key))}
			record.Hidden = append(record.Hidden, v)
		}
		if len(s.Incoming) == 0 {
			err = r.store.Rejudge(r.t.Context(), key)
		} else {
			err = r.store.Merge(r.t.Context(), []merge.Record{record})
		}
	}
	if err != nil {
		r.t.Fatalf("%s: %v", s, err)
	}
}

// apply makes one of the application's writes.
func apply(db *pgtest.DB, key keytable.Key, s triggermodel.Step) {
	c := s.Content
	values := fmt.Sprintf("'%s', '%s', %d, '%s', %d, %d", string(key), triggermodel.StateNames[c.State], c.Status, c.Effect, c.Expires, c.Lock)
	switch s.Action {
	case triggermodel.Seed:
		db.Exec(pgtest.Owner, "SET LOCAL idemesh.merging = on; INSERT INTO runs VALUES ("+values+")")
	case triggermodel.Insert:
		db.Exec(pgtest.App, "INSERT INTO runs VALUES ("+values+")")
	case triggermodel.Update:
		db.Exec(pgtest.App, "UPDATE runs SET (key, state, status, effect, expires, lock) = ("+values+") WHERE key = $1", string(key))
	default:
		db.Exec(pgtest.App, "DELETE FROM runs WHERE key = $1", string(key))
	}
}

func (r *region) state(key keytable.Key) string {
	records, err := r.store.Fetch(r.t.Context(), key)
	if err != nil {
		r.t.Fatal(err)
	}
	items := pgtest.Column[string](r.db, "SELECT concat_ws(' ', kind, reason, loser -> 'row' ->> 'effect') FROM idemesh.compensations WHERE key_parts = $1", key.Parts())
	return describe(records[0].Shown, records[0].Hidden, items)
}

func stateOf(r *triggermodel.Region) string {
	var items []string
	for _, item := range r.Items {
		items = append(items, fmt.Sprint(item.Kind, " ", item.Reason, " ", item.Effect))
	}
	return describe(r.Shown, r.Hidden, items)
}

func describe(shown *crdt.Version, hidden []crdt.Version, items []string) string {
	row := "no row"
	if shown != nil {
		row = triggermodel.Describe(*shown)
	}
	slices.Sort(items)
	return fmt.Sprintf("%s hiding %s owing %q", row, triggermodel.Describe(hidden...), items)
}

package upgrade

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/test/release"
)

// application runs keys in any region, and remembers what it has charged.
type application struct {
	t  *testing.T
	mu sync.Mutex
	// charges has each key's in the order in which their runs started. A run that gave up leaves its own empty.
	charges map[string][]string
}

// run is a handler that has claimed its key. It is nil if the key was taken.
type run struct {
	*application
	region *meshtest.Region
	key    string
	number int
}

func (a *application) write(r *meshtest.Region, sql string, args ...any) bool {
	tag, err := r.DB.Pool(pgtest.App).Exec(a.t.Context(), sql, args...)
	if err != nil {
		a.t.Errorf("in %s: %v", r.Name, err)
	}
	return tag.RowsAffected() == 1
}

func (a *application) start(r *meshtest.Region, key string) *run {
	key = "load-" + key
	if !a.write(r, `INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash, expires_at)
		VALUES ('0', 'pay', $1, 'h', '2101-01-01') ON CONFLICT DO NOTHING`, key) {
		return nil
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.charges[key] = append(a.charges[key], "")
	return &run{a, r, key, len(a.charges[key]) - 1}
}

func (r *run) note(charge string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.charges[r.key][r.number] = charge
}

func (r *run) charge() {
	if r == nil {
		return
	}
	charge := fmt.Sprintf("ch_%s_%d", r.key, r.number)
	r.note(charge)
	if !r.write(r.region, `UPDATE idempotency_keys SET state = 'completed', status_code = 201, response = jsonb_build_object('id', $2::text)
		WHERE key = $1 AND state = 'pending'`, r.key, charge) {
		r.t.Errorf("%s has lost its row in %s", r.key, r.region.Name)
	}
}

// free deletes the run's claim or its result, after which nothing is owed for it.
func (r *run) free() {
	if r != nil {
		r.note("")
		r.write(r.region, "DELETE FROM idempotency_keys WHERE key = $1", r.key)
	}
}

// load has two regions race for each key, until stop is called. One run in five gives up.
func (a *application) load(regions []*meshtest.Region) (stop func()) {
	ctx, cancel := context.WithCancel(a.t.Context())
	var running sync.WaitGroup
	running.Go(func() {
		for i, pace := 0, time.Tick(30*time.Millisecond); ctx.Err() == nil; i++ {
			slow, retry := a.start(regions[i%3], fmt.Sprint(i)), a.start(regions[(i+1+i/3%2)%3], fmt.Sprint(i))
			<-pace
			if retry.charge(); i%5 == 0 {
				slow.free()
			} else {
				slow.charge()
			}
		}
	})
	return func() {
		cancel()
		running.Wait()
	}
}

// expectSettled wants the last run's charge of each key in every table, and one refund for each other charge.
func (a *application) expectSettled(regions []*meshtest.Region) {
	var standing, refunds []string
	for key := range maps.Keys(a.charges) {
		charges := slices.DeleteFunc(a.charges[key], func(charge string) bool { return charge == "" })
		for i, charge := range charges {
			if i == len(charges)-1 {
				standing = append(standing, charge)
			} else {
				refunds = append(refunds, charge+" duplicate plain")
			}
		}
	}
	a.t.Logf("%d charges stand, and %d are to be refunded", len(standing), len(refunds))
	expectSame := func(what string, want []string, get func() []string) {
		wait.NoError(a.t, what, func() error {
			got := get()
			lacking := slices.DeleteFunc(slices.Clone(want), func(s string) bool { return slices.Contains(got, s) })
			needless := slices.DeleteFunc(slices.Clone(got), func(s string) bool { return slices.Contains(want, s) })
			if len(lacking) > 0 || len(got) != len(want) {
				return fmt.Errorf("%q are missing, and %q are too many", lacking, needless)
			}
			return nil
		})
	}
	for _, r := range regions {
		expectSame("the charges that stand in "+r.Name, standing, func() []string {
			return pgtest.Column[string](r.DB, "SELECT coalesce(response ->> 'id', key) FROM idempotency_keys WHERE starts_with(key, 'load')")
		})
	}
	expectSame("the refunds", refunds, func() (got []string) {
		for _, r := range regions {
			got = append(got, pgtest.Column[string](r.DB, `SELECT concat_ws(' ', coalesce(loser #>> '{row,response,id}', key ->> 'key'), kind, reason)
				FROM idemesh.compensations WHERE starts_with(key ->> 'key', 'load')`)...)
		}
		return got
	})
}

func TestARunningMeshIsUpgradedUnderLoadOneRegionAtATime(t *testing.T) {
	m := releasedMesh(t, release.Second)
	// No handler of the load outlives its lease, however busy the machine.
	m.Stop()
	for _, r := range m.Regions {
		r.Config.Lease = time.Hour
		r.Start()
	}
	const winners = "SELECT string_agg(response ->> 'id', ' ' ORDER BY key) FROM idempotency_keys WHERE NOT starts_with(key, 'load')"
	before := pgtest.Value[string](m.A.DB, winners)
	expectKept := stored(t, m.A.DB, "idemesh.conflicts", "idemesh.evidence", "idemesh.audit", "idemesh.override_events")
	binary := meshtest.Binary(t)
	app := &application{t: t, charges: map[string][]string{}}
	stop := app.load(m.Regions)
	defer stop()

	for i, r := range m.Regions {
		other := m.Regions[(i+1)%3]
		freed := app.start(r, "freed in "+r.Name)
		freed.charge()
		r.Stop()
		app.start(other, "won in "+r.Name).charge()
		app.start(other, "given up in "+r.Name).charge()
		won, givenUp := app.start(r, "won in "+r.Name), app.start(r, "given up in "+r.Name)

		release.Install(r.Region, binary)
		r.Migrate()
		won.charge()
		givenUp.free()
		freed.free()
		app.start(r, "freed in "+r.Name).charge()
		lost := app.start(r, "lost in "+r.Name)
		app.start(other, "lost in "+r.Name).charge()
		lost.charge()
		r.Start()
		awaitImport(t, r)
	}
	m.CatchUp()
	for _, r := range m.Regions {
		expectBare(t, r)
		_, statement, _ := strings.Cut(r.Command("migrate", "--database", r.DB.URL(pgtest.Owner)), "you can run:\n")
		statement, _, _ = strings.Cut(statement, "\n")
		r.DB.Exec(pgtest.Owner, statement)
		if left := pgtest.Column[string](r.DB, "SELECT attname::text FROM pg_attribute WHERE attname = ANY ($1)", keytable.StampColumns); len(left) > 0 {
			t.Errorf("%q leaves %q", statement, left)
		}
		m.CatchUp()
	}
	stop()

	m.Converge()
	app.expectSettled(m.Regions)
	for _, r := range m.Regions {
		awaitImport(t, r)
		if after := pgtest.Value[string](r.DB, winners); after != before {
			t.Errorf("the winners in %s are %s, and were %s", r.Name, after, before)
		}
	}
	expectKept()
	expectHistoryOpens(t, m.A)
	if others := itemsOf(m.B) + itemsOf(m.C); others != "" {
		t.Errorf("b and c owe:\n%s", others)
	}
}

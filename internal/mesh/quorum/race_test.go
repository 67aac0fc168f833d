package quorum_test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

const (
	// maxRaceClients is how many keys are in flight at a time.
	maxRaceClients = 256
	// controlKeys is the most keys raced on a local route, to show that the load causes double runs.
	controlKeys = 2000
)

// roomy holds a long race's grants in memory. No fault tears a page.
var roomy = pgserver.Options{Settings: map[string]string{"shared_buffers": "256MB", "full_page_writes": "off"}}

// race sends each key to two or three regions at once, while faults come and go.
type race struct {
	*api
	path    string
	clients int
	// charges holds, for each key, the distinct successful answers that clients got.
	charges []map[string]bool
	// answered is false for a key without a success, and for one that has had none since it lost its row.
	answered []bool
	faults   map[string]int
	started  time.Time
}

type raceResult struct {
	once, twice, never int
	// unanswered keys get no success at the end, although some had one before their rows were lost. Each must have an in_doubt item.
	unanswered, withoutItem int
	// disagreeing keys got two different successes.
	disagreeing int
	// inDoubt keys have an item. Most ran and were answered, before a promotion lost their rows.
	inDoubt int
}

func newRace(t *testing.T, path string, keys, stretch int) *race {
	t.Setenv("GOGC", "400") // The agents' heaps are small, so they would collect all the time.
	a := startAPI(t, meshtest.Options{Dedicated: true, Processes: true, Postgres: roomy, Configure: func(c *config.Config) {
		// What a fault leaves behind must come to light within the race.
		c.Quorum.Timeout, c.Requests.Wait, c.Lease = 3*time.Second, 500*time.Millisecond, 8*time.Second
		c.Housekeeping.Every, c.Housekeeping.OrphanAfter = 4*time.Second, c.Lease
	}})
	r := &race{api: a, path: path, clients: min(maxRaceClients, stretch/2), charges: make([]map[string]bool, keys), answered: make([]bool, keys), faults: map[string]int{}, started: time.Now()}
	for i := range r.charges {
		r.charges[i] = map[string]bool{}
	}
	return r
}

func (r *race) key(i int) string { return fmt.Sprint(r.path, "-", i) }

func (r *race) logf(format string, args ...any) {
	r.t.Helper()
	r.t.Logf("%4.0f s: %s", time.Since(r.started).Seconds(), fmt.Sprintf(format, args...))
}

func (r *race) send(i int, urls []string) {
	for _, got := range r.postAtOnce(urls, r.key(i)) {
		if got.status == http.StatusCreated {
			r.charges[i][got.body], r.answered[i] = true, true
		}
	}
}

// each calls do for the keys that feed yields, from as many goroutines as the race has clients.
func (r *race) each(feed func(yield func(int)), do func(int)) {
	keys := make(chan int)
	var clients sync.WaitGroup
	defer clients.Wait()
	defer close(keys)
	for range r.clients {
		clients.Go(func() {
			for i := range keys {
				do(i)
			}
		})
	}
	feed(func(i int) { keys <- i })
}

// run alternates stretches of keys without a fault and with one.
func (r *race) run(stretch, seed int) {
	urls := r.gateways(r.path)
	r.each(func(yield func(int)) {
		for n := range len(r.charges) / (2 * stretch) {
			f, victim, first := nthFault(n, seed), r.Regions[(n+seed)%len(r.Regions)], 2*stretch*n
			for i := range stretch {
				yield(first + i)
			}
			// One region loses data at a time, and has copied before the next does.
			r.awaitWhole()
			if n > 0 && nthFault(n-1, seed).name == promotion.name {
				r.catchUp()
			}
			end := f.begin(r.api, victim)
			for i := range stretch {
				yield(first + stretch + i)
			}
			end()
			r.faults[f.name]++
			r.logf("%d keys sent; %s, %s", first+2*stretch, victim.Name, f.name)
		}
	}, func(i int) {
		skip := rand.New(rand.NewPCG(uint64(seed), uint64(i))).IntN(2 * len(urls))
		var chosen []string
		for place, url := range urls {
			if place != skip {
				chosen = append(chosen, url)
			}
		}
		r.send(i, chosen)
	})
	r.awaitWhole()
	r.catchUp()
}

// awaitWhole and catchUp have no limit but the test's: a long race can leave much to copy.
func (r *race) awaitWhole() {
	r.must(wait.Until(r.t.Context(), func() error { return r.checkVoting(r.Regions...) }))
}

func (r *race) catchUp() { r.must(r.Mesh.Mesh.CatchUp(r.t.Context())) }

func (r *race) keysInDoubt() map[string]bool {
	keys := map[string]bool{}
	for _, region := range r.Regions {
		for _, key := range pgtest.Column[string](region.DB, "SELECT key ->> 'key' FROM idemesh.compensations WHERE kind = 'in_doubt' AND state = 'held'") {
			keys[key] = true
		}
	}
	return keys
}

// retry has the clients without an answer come back, each time to another region, until every key has an answer or an item.
func (r *race) retry() {
	urls, open := r.gateways(r.path), make([]int, len(r.charges))
	for i := range open {
		open[i] = i
	}
	for round, deadline := 0, time.Now().Add(2*wait.Patience); len(open) > 0 && time.Now().Before(deadline); round++ {
		inDoubt := r.keysInDoubt()
		open = slices.DeleteFunc(open, func(i int) bool { return r.answered[i] || round > 0 && inDoubt[r.key(i)] })
		if round < 3 || round%20 == 0 {
			r.logf("%d keys are tried again", len(open))
		}
		pace := time.After(250 * time.Millisecond)
		r.each(func(yield func(int)) {
			for _, i := range open {
				yield(i)
			}
		}, func(i int) { r.send(i, urls[(i+round)%len(urls):][:1]) })
		<-pace
	}
}

// retryLost sends again the keys that were answered and have no row: a client need not have heard its answer.
func (r *race) retryLost() {
	completed := map[string]bool{}
	for _, key := range pgtest.Column[string](r.A.DB, "SELECT key FROM idempotency_keys WHERE state = 'completed'") {
		completed[key] = true
	}
	urls, lost := r.gateways(r.path), 0
	r.each(func(yield func(int)) {
		for i, charges := range r.charges {
			if len(charges) > 0 && !completed[r.key(i)] {
				lost++
				r.answered[i] = false
				yield(i)
			}
		}
	}, func(i int) { r.send(i, urls) })
	r.logf("%d answered keys had lost their rows, and were sent again", lost)
}

// explain logs what each region holds of a key, and answers to it.
func (r *race) explain(i int) {
	for _, region := range r.Regions {
		got := r.post(region.GatewayURL()+"/"+r.path, r.key(i))
		r.logf("%s in %s: %d %s; rows %v; grants %v", r.key(i), region.Name, got.status, got.body,
			pgtest.Column[string](region.DB, "SELECT (state, if_lost)::text FROM idempotency_keys WHERE key = $1", r.key(i)),
			pgtest.Column[string](region.DB, `SELECT (execution, region, round, freed, step)::text FROM idemesh.quorum_grants
				WHERE key IN (SELECT key FROM idemesh.quorum_grants WHERE encode(key_text, 'escape') LIKE '%' || $1)`, r.key(i)))
	}
}

func (r *race) count() (result raceResult) {
	inDoubt := r.keysInDoubt()
	result.inDoubt = len(inDoubt)
	for i, charges := range r.charges {
		switch r.upstream.count(r.key(i)) {
		case 0:
			result.never++
		case 1:
			result.once++
		default:
			result.twice++
		}
		if len(charges) > 1 {
			result.disagreeing++
		}
		if !r.answered[i] {
			if result.unanswered++; !inDoubt[r.key(i)] {
				if result.withoutItem++; result.withoutItem <= 5 {
					r.explain(i)
				}
			}
		}
	}
	r.logf("TOTAL /%s: %d keys; %d ran twice or more, %d once, %d never; %d without an answer, of which %d without an item; %d with an item; %d with two answers; faults %v",
		r.path, len(r.charges), result.twice, result.once, result.never, result.unanswered, result.withoutItem, result.inDoubt, result.disagreeing, r.faults)
	return result
}

// raceInBothModes needs keys to be a multiple of twice the stretch.
func raceInBothModes(t *testing.T, keys, stretch, seed int) {
	for _, mode := range []struct{ name, path string }{{config.ModeEnforce, config.ConsistencyQuorum}, {config.ModeRoute, ownPath}} {
		t.Run(mode.name, func(t *testing.T) {
			r := newRace(t, mode.path, keys, stretch)
			r.run(stretch, seed)
			r.retryLost()
			r.retry()
			result := r.count()
			if result.twice > 0 || result.disagreeing > 0 {
				t.Error("keys ran twice")
			}
			if result.withoutItem > 0 {
				t.Errorf("%d keys have neither an answer nor an in_doubt item", result.withoutItem)
			}
			// An item must not be the way out for keys that never ran. Only those in flight when something died may have one.
			if abrupt := r.faults["agent killed"] + r.faults["Postgres restarted"] + r.faults["Postgres crashed"] + 2*r.faults[promotion.name]; result.never > abrupt*r.clients {
				t.Errorf("%d keys never ran, after %d abrupt stops", result.never, abrupt)
			}
			r.catchUp()
			for _, region := range r.Regions {
				if n := pgtest.Value[int](region.DB, "SELECT count(*) FROM idemesh.compensations WHERE kind <> 'in_doubt'"); n > 0 {
					t.Errorf("%s owes %d compensations", region.Name, n)
				}
			}
		})
	}
	t.Run("control", func(t *testing.T) {
		keys := min(keys, controlKeys)
		r := newRace(t, config.ConsistencyLocal, keys, keys/2)
		if r.run(keys/2, 0); r.count().twice == 0 {
			t.Error("no key ran twice on a local route, so this load proves nothing about quorum routes")
		}
	})
}

func TestRacingKeysRunOnceUnderFaultsSlow(t *testing.T) { raceInBothModes(t, 400, 40, 0) }

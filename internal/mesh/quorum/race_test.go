package quorum_test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

// raceClients is how many keys are in flight at a time.
const raceClients = 32

// fault is done to one region, and lasts for a stretch of keys.
type fault struct{ begin, end func(*api, *meshtest.Region) }

func healLinks(a *api, _ *meshtest.Region)  { a.Heal() }
func startAgent(_ *api, r *meshtest.Region) { r.Start() }

var faults = []fault{
	{func(a *api, r *meshtest.Region) { a.Isolate(r) }, healLinks},
	{func(_ *api, r *meshtest.Region) { r.Kill() }, startAgent},
	{func(a *api, _ *meshtest.Region) { a.CutDatabases() }, healLinks},
	{func(a *api, r *meshtest.Region) {
		// Two regions lose each other, and both still reach the third.
		for _, path := range a.Paths() {
			if path.From != r.Region && path.To != r.Region {
				path.Cut()
			}
		}
	}, healLinks},
	{func(_ *api, r *meshtest.Region) { r.Stop() }, startAgent},
}

// race sends each key to two or three regions at once, while faults come and go.
type race struct {
	*api
	consistency string
	// charges holds, for each key, the distinct successful answers that clients got.
	charges []map[string]bool
}

type raceResult struct {
	once, twice, never int
	// answered keys got a success in the race itself, stuck ones not even afterwards.
	answered, stuck int
	// disagreeing keys got two different successes.
	disagreeing int
}

func (r *race) key(i int) string { return fmt.Sprint(r.consistency, "-", i) }

func (r *race) send(i int, urls []string) {
	for _, got := range r.postAtOnce(urls, r.key(i)) {
		if got.status == http.StatusCreated {
			r.charges[i][got.body] = true
		}
	}
}

// catchUp has no limit but the test's: a long race can leave a long backlog.
func (a *api) catchUp() {
	if err := a.Mesh.Mesh.CatchUp(a.t.Context()); err != nil {
		a.t.Fatal(err)
	}
}

// each calls do for the keys that feed yields, from raceClients goroutines.
func each(feed func(yield func(int)), do func(int)) {
	keys := make(chan int)
	var clients sync.WaitGroup
	defer clients.Wait()
	defer close(keys)
	for range raceClients {
		clients.Go(func() {
			for i := range keys {
				do(i)
			}
		})
	}
	feed(func(i int) { keys <- i })
}

// runRace alternates stretches of keys without a fault and with one.
func runRace(a *api, consistency string, keys, stretch int) (result raceResult) {
	r := &race{api: a, consistency: consistency, charges: make([]map[string]bool, keys)}
	urls, started := a.gateways(consistency), time.Now()
	each(func(yield func(int)) {
		for i := range keys {
			n := i / (2 * stretch)
			f, victim := faults[n%len(faults)], a.Regions[n%len(a.Regions)]
			if i%(2*stretch) == stretch {
				f.begin(a, victim)
			}
			yield(i)
			if i%(2*stretch) == 2*stretch-1 {
				f.end(a, victim)
			}
		}
	}, func(i int) {
		r.charges[i] = map[string]bool{}
		skip := rand.New(rand.NewPCG(1, uint64(i))).IntN(2 * len(urls))
		var chosen []string
		for place, url := range urls {
			if place != skip {
				chosen = append(chosen, url)
			}
		}
		r.send(i, chosen)
	})
	took := time.Since(started)

	// Clients that got no answer come back once the mesh is whole, and try every region.
	a.awaitVoting(a.Regions...)
	r.catchUp()
	each(func(yield func(int)) {
		for i, charges := range r.charges {
			if len(charges) > 0 {
				result.answered++
			} else {
				yield(i)
			}
		}
	}, func(i int) { r.send(i, urls) })

	for i, charges := range r.charges {
		switch a.upstream.count(r.key(i)) {
		case 0:
			result.never++
		case 1:
			result.once++
		default:
			result.twice++
		}
		if len(charges) == 0 {
			result.stuck++
		} else if len(charges) > 1 {
			result.disagreeing++
		}
	}
	a.t.Logf("%s: %d keys and %d faults in %v: %+v", consistency, keys, keys/(2*stretch), took.Round(time.Second), result)
	return result
}

// raceInBothModes needs keys to be a multiple of twice the stretch.
func raceInBothModes(t *testing.T, keys, stretch int) {
	start := func(t *testing.T) *api { return startAPI(t, meshtest.Options{Dedicated: true, Processes: true}) }
	t.Run(config.ConsistencyQuorum, func(t *testing.T) {
		a := start(t)
		result := runRace(a, config.ConsistencyQuorum, keys, stretch)
		if result.twice > 0 || result.disagreeing > 0 {
			t.Error("keys ran twice")
		}
		// Only a key that was in flight in a killed agent may stay in doubt.
		kills := (keys/(2*stretch) + len(faults) - 2) / len(faults)
		if result.stuck > kills*raceClients {
			t.Errorf("%d keys are stuck after %d kills", result.stuck, kills)
		}
		a.catchUp()
		for _, r := range a.Regions {
			if n := pgtest.Value[int](r.DB, "SELECT count(*) FROM idemesh.compensations WHERE kind <> 'in_doubt'"); n > 0 {
				t.Errorf("%s owes %d compensations", r.Name, n)
			}
		}
	})
	t.Run(config.ConsistencyLocal, func(t *testing.T) {
		if runRace(start(t), config.ConsistencyLocal, keys, stretch).twice == 0 {
			t.Error("no key ran twice, so this load proves nothing about quorum routes")
		}
	})
}

func TestRacingKeysRunOnceUnderFaultsSlow(t *testing.T) { raceInBothModes(t, 500, 50) }

package chaos

import (
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
)

// A trial blames idemesh for every deadlock. So the application must have none with itself, as when a
// handler and a recovery job name the same keys in different orders. No agent runs here.
func TestApplicationDoesNotDeadlockWithItself(t *testing.T) {
	region := meshtest.New(t, meshtest.Options{Regions: 1, Dedicated: true}).A
	region.Migrate()
	region.DB.Exec(pgserver.Owner, ownColumns)
	app := &application{region: region.Name, ledger: newLedger(), pool: connect(t, region.DB.URL(pgserver.App)+appSettings)}
	for round := range 10 {
		keys := make([]string, 200)
		for i := range keys {
			keys[i] = strconv.Itoa(round*len(keys) + i)
		}
		backwards := slices.Clone(keys)
		slices.Reverse(backwards)
		inBothOrders := func(do func(keys []string)) {
			var both sync.WaitGroup
			both.Go(func() { do(keys) })
			both.Go(func() { do(backwards) })
			both.Wait()
		}
		inBothOrders(func(keys []string) { app.claim(t.Context(), keys, run{}, day) })
		inBothOrders(func(keys []string) { app.touch(t.Context(), keys) })
		inBothOrders(func(keys []string) { app.complete(t.Context(), app.ledger.draft(keys, run{}), unguarded) })
		if found := app.ledger.hindrances; len(found) > 0 {
			t.Fatal(found)
		}
		if completed := len(app.results(t.Context(), keys)); completed != len(keys) {
			t.Fatalf("completed %d keys of %d", completed, len(keys))
		}
	}
}

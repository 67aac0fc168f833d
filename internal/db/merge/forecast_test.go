package merge

import (
	"fmt"
	"testing"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// A guess is planned before its merge begins, so anything may happen in between.
func TestAGuessGivesWhatTheFullMergeGives(t *testing.T) {
	t.Parallel()
	now := time.Now().UnixMicro()
	for name, test := range map[string]struct {
		expiry  int64
		between string
	}{
		"nothing":            {between: "SELECT"},
		"a key has expired":  {between: "SELECT", expiry: now},
		"a rival":            {between: "INSERT INTO runs (token, answer) VALUES ('k0', 'rival')"},
		"a deleted rival":    {between: "INSERT INTO runs (token, answer) VALUES ('k0', 'rival'); DELETE FROM runs"},
		"a column was added": {between: "ALTER TABLE runs ADD COLUMN note text"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			outcome := func(streak int64) string {
				r, batch := newRegion(t, "a", plainRuns), &Batch{From: "b"}
				for n := range plainInsert {
					v := peersVersion(fmt.Sprint("k", n), now-1)
					if v.State = crdt.Completed; n == 0 && test.expiry != 0 {
						v.Expiry = test.expiry
					}
					batch.Add(keytable.NewKey(fmt.Sprint("k", n)), v)
				}
				var forecast Forecast
				forecast.streak.Store(streak)
				r.store.Prepare(batch, &forecast)
				expect(t, "there is a guess", batch.guess != nil, streak > 0)
				r.write(test.between)
				must(t, r.apply(batch, ""))
				return fmt.Sprint(r.text("SELECT token || answer FROM runs ORDER BY 1"),
					r.count("idemesh.executions"), r.count("idemesh.conflicts"), r.count("idemesh.compensations"))
			}
			expect(t, "rows, hidden executions, conflicts and compensations", outcome(trustAfter), outcome(0))
		})
	}
}

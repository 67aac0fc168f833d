package verify

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
)

// lot is how many suspects wait for replication together. It bounds memory, and the size of a call.
const lot = 400

// Difference is a key that differs. How names columns, never values.
type Difference struct {
	Table string   `json:"table"`
	Key   []string `json:"key"`
	How   string   `json:"how"`
}

// comparison is one pass over two regions.
type comparison struct {
	*Verifier
	regions [2]string
	// table is the label of the one that is being compared.
	table string
	// found is given each lot of keys that differ, and are not merely in flight.
	found func([]Difference) error

	// clock was the later of the two at began. What has expired by that one does not count.
	clock    int64
	began    time.Time
	suspects []keytable.Key
	compared int64
}

// compare returns how many executions it has compared, in the tables that both regions have.
func (v *Verifier) compare(ctx context.Context, regions [2]string, found func([]Difference) error) (int64, error) {
	c := &comparison{Verifier: v, regions: regions, found: found, began: time.Now()}
	var sides [2]outline
	for side, region := range regions {
		var err error
		if sides[side], err = ask(ctx, v, readOutline, region, struct{}{}); err != nil {
			return 0, err
		}
		c.clock = max(c.clock, sides[side].Clock)
	}
	for _, c.table = range sides[0].Tables {
		if !slices.Contains(sides[1].Tables, c.table) {
			continue
		}
		for _, step := range []func(context.Context) error{c.compareLedgers, c.findUnlistedRows, c.confirm} {
			if err := step(ctx); err != nil {
				return 0, err
			}
		}
	}
	return c.compared, nil
}

func (c *comparison) now() int64 { return c.clock + time.Since(c.began).Microseconds() }

func (c *comparison) compareLedgers(ctx context.Context) error {
	for rest := ledger.AllKeys; rest.After != rest.Until; {
		now := c.now()
		ours, err := ask(ctx, c.Verifier, digestRange, c.regions[0], rangeQuestion{Table: c.table, Range: rest, Now: now})
		if err != nil {
			return err
		}
		theirs, err := ask(ctx, c.Verifier, digestRange, c.regions[1], rangeQuestion{c.table, ours.Range, now, &ours.Sum})
		if err != nil {
			return err
		}
		rest.After = theirs.Until
		if theirs.Equal {
			theirs.Keys = ours.Keys
		}
		pairs := map[keytable.Key][2]ledger.Summary{}
		for side, summaries := range [][]ledger.Summary{ours.Keys, theirs.Keys} {
			for _, s := range summaries {
				if theirs.Holds(s.Key) {
					pair := pairs[s.Key]
					pair[side] = s
					pairs[s.Key] = pair
				}
			}
		}
		for key, pair := range pairs {
			c.compared += int64(max(pair[0].Executions, pair[1].Executions))
			if differ(pair, c.regions) == "" {
				continue
			}
			if err := c.suspect(ctx, key); err != nil {
				return err
			}
		}
	}
	return nil
}

// findUnlistedRows suspects the rows that neither ledger has a live execution of, which compareLedgers cannot see.
func (c *comparison) findUnlistedRows(ctx context.Context) error {
	for side, region := range c.regions {
		for page, more := (unlisted{}), true; more; more = page.Next != nil {
			var err error
			if page, err = ask(ctx, c.Verifier, findUnlisted, region, unlistedQuestion{c.table, page.Next}); err != nil {
				return err
			}
			for keys := range slices.Chunk(page.Keys, lot) {
				others, err := ask(ctx, c.Verifier, summarizeKeys, c.regions[1-side], keysQuestion{keys, c.now()})
				for _, other := range others {
					if err == nil && other.Executions == 0 {
						err = c.suspect(ctx, other.Key)
					}
				}
				if err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (c *comparison) suspect(ctx context.Context, key keytable.Key) error {
	if !slices.Contains(c.suspects, key) {
		c.suspects = append(c.suspects, key)
	}
	if len(c.suspects) < lot {
		return nil
	}
	return c.confirm(ctx)
}

// confirm reports the suspects that differ in the same way before and after replication has had its chance.
func (c *comparison) confirm(ctx context.Context) error {
	var lasting []Difference
	before := map[keytable.Key][2]uint64{}
	for round := 0; len(c.suspects) > 0; round++ {
		var now [2][]ledger.Summary
		for side, region := range c.regions {
			var err error
			if now[side], err = c.readSuspects(ctx, region, round > 0); err != nil {
				return err
			}
		}
		var changing []keytable.Key
		for i, key := range c.suspects {
			pair := [2]ledger.Summary{now[0][i], now[1][i]}
			switch how, sums := differ(pair, c.regions), [2]uint64{pair[0].Sum(), pair[1].Sum()}; {
			case how == "":
			case sums == before[key]:
				lasting = append(lasting, Difference{c.table, key.Parts(), how})
			case round < 3: // A key that never stands still is being replicated.
				changing, before[key] = append(changing, key), sums
			}
		}
		c.suspects = changing
	}
	if len(lasting) == 0 {
		return nil
	}
	return c.found(lasting)
}

func (c *comparison) readSuspects(ctx context.Context, region string, afterReplication bool) ([]ledger.Summary, error) {
	if afterReplication {
		if _, err := ask(ctx, c.Verifier, awaitChanges, region, struct{}{}); err != nil {
			return nil, err
		}
	}
	summaries, err := ask(ctx, c.Verifier, summarizeKeys, region, keysQuestion{c.suspects, c.now()})
	if err == nil && len(summaries) != len(c.suspects) {
		return nil, regionError{errMiscounted, region}
	}
	return summaries, err
}

// differ says how two regions differ on a key, or returns "".
func differ(pair [2]ledger.Summary, regions [2]string) string {
	a, b := pair[0], pair[1]
	for side, s := range pair {
		if s.Unrecorded != 0 {
			return fmt.Sprintf("the table in %s differs from its ledger", regions[side])
		}
	}
	switch {
	case a.Waiting || b.Waiting:
		return ""
	case a.Shown == nil && b.Shown == nil:
	case a.Shown == nil:
		return "missing in " + regions[0]
	case b.Shown == nil:
		return "missing in " + regions[1]
	case *a.Shown != *b.Shown:
		return fmt.Sprintf("%s shows an execution of %s, and %s one of %s", regions[0], originOf(a.Shown), regions[1], originOf(b.Shown))
	}
	columns := slices.DeleteFunc(slices.Sorted(maps.Keys(a.Columns)), func(name string) bool {
		theirs, found := b.Columns[name]
		return !found || theirs == a.Columns[name]
	})
	switch {
	case len(columns) > 0:
		return fmt.Sprintf("columns %q differ", columns)
	case a.Stamps != b.Stamps:
		return "the stamps or the hidden executions differ"
	case a.Outcome != b.Outcome:
		return "the tables store another state or outcome for one write"
	}
	return ""
}

func originOf(id *crdt.ID) string { return cmp.Or(id.Origin, "the time before adoption") }

func keysOf(differences []Difference) []keytable.Key {
	keys := make([]keytable.Key, len(differences))
	for i, d := range differences {
		keys[i] = keytable.KeyIn(d.Table, d.Key...)
	}
	return keys
}

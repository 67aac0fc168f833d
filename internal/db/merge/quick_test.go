package merge

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"testing"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

func peersVersion(key string, born int64) crdt.Version {
	return crdt.Version{
		Origin: "b", Editor: "b", Born: born, Stamp: born, Edit: born, Expiry: born + time.Hour.Microseconds(), Format2: true,
		Row: crdt.Row{Columns: []string{"answer", "token"}, Values: [][]byte{[]byte("first"), []byte(key)}},
	}
}

func (r *region) mergesQuickly(key keytable.Key, v crdt.Version) bool {
	done, err := r.store.mergeQuickly(r.t.Context(), r.conn, []entry{{key, []crdt.Version{v}}})
	must(r.t, err)
	return done
}

// With the test of Step in crdt, this holds the quick merge to the full one.
func TestQuickMergeWritesJustWhereTheStepFits(t *testing.T) {
	t.Parallel()
	r, random, now := newRegion(t, "a", plainRuns), rand.New(rand.NewPCG(1, 0)), time.Now().UnixMicro()
	rules := r.store.rules(r.store.Table())
	rarely := func() bool { return random.IntN(10) == 0 }
	written := map[bool]int{}
	for n := range 600 {
		key := keytable.NewKey(fmt.Sprint("key ", n))
		version := func(later int64) crdt.Version {
			v := peersVersion(string(key), now)
			if rarely() {
				v.Origin, v.Born = string("bc"[random.IntN(2)]), now-random.Int64N(2)
			}
			v.Stamp += random.Int64N(2)
			v.Edit = v.Stamp + later*random.Int64N(3)
			v.State, v.Deleted, v.Adopted = crdt.State(max(0, random.IntN(6)-3)), rarely(), rarely()
			return v
		}
		for range random.IntN(2) + random.IntN(10)/9 {
			must(t, r.store.Merge(t.Context(), []Record{{Key: key, Shown: new(version(random.Int64N(2)))}}))
		}
		incoming := version(random.Int64N(2))
		if incoming.Row.Values[0] = []byte("second"); rarely() {
			incoming.Expiry = now - 1
		}
		before, err := r.store.Fetch(t.Context(), key)
		must(t, err)
		step, ok := rules.Uncontested([]crdt.Version{incoming})
		fits := ok && step.Fits(crdt.Input{Shown: before[0].Shown, Hidden: before[0].Hidden, Now: now})
		want := before[0]
		if fits {
			want.Shown = &incoming
			written[step.Starts]++
		}
		done := r.mergesQuickly(key, incoming)
		after, err := r.store.Fetch(t.Context(), key)
		if must(t, err); done != fits || !reflect.DeepEqual(after[0], want) {
			t.Fatalf("%+v onto %+v: done is %t, fits %t, and the row is %+v", incoming, before[0].Shown, done, fits, after[0].Shown)
		}
	}
	if written[true] < 20 || written[false] < 20 {
		t.Errorf("too few inserts or edits: %v", written)
	}
}

func TestQuickMergeLeavesAChangedTableAndARefusedRowToTheFullOne(t *testing.T) {
	t.Parallel()
	r, now := newRegion(t, "a", plainRuns+"; ALTER TABLE runs ADD CHECK (token <> 'refused')"), time.Now().UnixMicro()
	expect(t, "a new row", r.mergesQuickly("new", peersVersion("new", now)), true)
	expect(t, "a refused one", r.mergesQuickly("refused", peersVersion("refused", now)), false)
	r.Exec(pgtest.Owner, "ALTER TABLE runs ADD COLUMN note text")
	expect(t, "one for a changed table", r.mergesQuickly("late", peersVersion("late", now)), false)
	expect(t, "the rows", r.text("SELECT token FROM runs"), "new")
}

package load

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

// runsDDL is the application's own record of what ran. It is not replicated.
const runsDDL = `CREATE TABLE runs (id bigserial PRIMARY KEY, key text NOT NULL, request_hash text NOT NULL, charged boolean NOT NULL, took_ms bigint)`

type run struct {
	Key, Region, Charge, Hash string
	Charged, Late             bool
}

// answer is a completed row.
type answer struct{ Key, Charge string }

type item struct{ Key, Region, Kind, State, Loser, Winner string }

// history is all that is known of one key.
type history struct {
	runs     []run
	standing string
	items    []item
}

type tally struct {
	Keys, Charges, ExtraCharges, LateHandlers int
	// Plain items are queued; Held and InDoubt ones wait for a person.
	Plain, Held, InDoubt int
}

func query[Row any](t *testing.T, region *meshtest.Region, sql string, args ...any) []Row {
	rows, _ := region.DB.Pool(pgtest.Owner).Query(t.Context(), sql, args...)
	all, err := pgx.CollectRows(rows, pgx.RowToStructByPos[Row])
	if err != nil {
		t.Fatal(err)
	}
	return all
}

func readHistories(t *testing.T, m *meshtest.Mesh) map[string]*history {
	histories := map[string]*history{}
	of := func(key string) *history {
		if histories[key] == nil {
			histories[key] = &history{}
		}
		return histories[key]
	}
	for _, region := range m.Regions {
		// A handler that pgbench cut off at the end has no duration, and is late for ever.
		for _, r := range query[run](t, region, `
			SELECT key, $1::text, $1 || '-' || id, request_hash, charged, coalesce(took_ms >= $2, true) FROM runs`,
			region.Name, lease.Milliseconds()) {
			of(r.Key).runs = append(of(r.Key).runs, r)
		}
		for _, i := range query[item](t, region, `
			SELECT key->>'key', $1::text, kind, state,
			       coalesce(loser #>> '{row,response,charge_id}', ''), coalesce(winner #>> '{row,response,charge_id}', '')
			FROM idemesh.compensations WHERE state <> 'dismissed'`, region.Name) {
			of(i.Key).items = append(of(i.Key).items, i)
		}
	}
	for _, a := range query[answer](t, m.A, "SELECT key, response->>'charge_id' FROM idempotency_keys WHERE state = 'completed'") {
		of(a.Key).standing = a.Charge
	}
	return histories
}

func audit(histories map[string]*history) (found tally, err error) {
	var faults []error
	for key, h := range histories {
		if err := errors.Join(h.checkCharges(), h.checkItems()); err != nil {
			faults = append(faults, fmt.Errorf("key %s, with %+v: %w", key, *h, err))
		}
		found.add(h)
	}
	if len(faults) > 0 {
		return found, fmt.Errorf("%d of %d keys are wrong, such as:\n%w", len(faults), len(histories), errors.Join(faults[:min(5, len(faults))]...))
	}
	return found, nil
}

// checkCharges finds what went unreported: a charge stands, or has one
// compensation, or its handler was late and is in doubt.
func (h *history) checkCharges() error {
	for _, r := range h.runs {
		if !r.Charged || r.Charge == h.standing {
			continue
		}
		owed := count(h.items, func(i item) bool { return i.Region == r.Region && i.Loser == r.Charge })
		doubted := count(h.items, func(i item) bool { return i.Region == r.Region && i.Kind == "in_doubt" })
		if owed > 1 || owed == 0 && (!r.Late || doubted == 0) {
			return fmt.Errorf("charge %s has %d compensations", r.Charge, owed)
		}
	}
	return nil
}

// checkItems finds what was reported and did not happen.
func (h *history) checkItems() error {
	for _, i := range h.items {
		if i.Kind == "in_doubt" {
			if i.State != "held" || count(h.runs, func(r run) bool { return r.Region == i.Region && r.Late }) == 0 {
				return fmt.Errorf("%s is in doubt (%s), but no handler there outlived its lease", i.Region, i.State)
			}
			continue
		}
		loser := slices.IndexFunc(h.runs, func(r run) bool { return r.Charged && r.Charge == i.Loser && r.Region == i.Region })
		winner := slices.IndexFunc(h.runs, func(r run) bool { return r.Charged && r.Charge == h.standing })
		if loser < 0 || winner < 0 || loser == winner || i.Winner != h.standing {
			return fmt.Errorf("%s would undo %s in favour of %s", i.Region, i.Loser, i.Winner)
		}
		if h.anyLate() {
			// A late handler may have written its answer into another's row.
			continue
		}
		kind, state := "duplicate", "queued"
		if h.runs[loser].Hash != h.runs[winner].Hash {
			kind, state = "payload_mismatch", "held"
		} else if h.charges() > 2 {
			state = "held"
		}
		if i.Kind != kind || i.State != state {
			return fmt.Errorf("%s is a %s %s, not a %s %s", i.Loser, i.State, i.Kind, state, kind)
		}
	}
	return nil
}

func (h *history) charges() int { return count(h.runs, func(r run) bool { return r.Charged }) }

func (h *history) anyLate() bool {
	return slices.ContainsFunc(h.runs, func(r run) bool { return r.Late })
}

func (t *tally) add(h *history) {
	t.Keys++
	t.Charges += h.charges()
	t.ExtraCharges += max(0, h.charges()-1)
	t.LateHandlers += count(h.runs, func(r run) bool { return r.Late })
	for _, i := range h.items {
		switch {
		case i.Kind == "in_doubt":
			t.InDoubt++
		case i.State == "held":
			t.Held++
		default:
			t.Plain++
		}
	}
}

func count[V any](values []V, matches func(V) bool) (n int) {
	for _, v := range values {
		if matches(v) {
			n++
		}
	}
	return n
}

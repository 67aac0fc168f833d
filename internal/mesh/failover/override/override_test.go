package override

import (
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/migrations"
)

// randomEvents has clears, expiries, loops and ties.
func randomEvents(random *rand.Rand, n int) []Event {
	now, regions := time.Now().UTC().Truncate(time.Second), []string{"a", "b", "c", "d", ""}
	events := make([]Event, n)
	for i := range events {
		events[i] = Event{
			ID: fmt.Sprint(random.Uint64()), From: regions[random.IntN(4)], To: regions[random.IntN(5)],
			SetAt:     now.Add(time.Duration(random.IntN(n)) * time.Second),
			ExpiresAt: []time.Time{{}, {}, now.Add(time.Hour), now.Add(-time.Hour)}[random.IntN(4)],
		}
	}
	return events
}

func TestBooksAgreeInAnyOrderAndNeverLoop(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		events := randomEvents(random, 1+random.IntN(2*recentEvents))
		want := resolve(events, time.Now())
		book := NewBook(nil, slog.New(slog.DiscardHandler))
		for batch := range slices.Chunk(slices.Concat(random.Perm(len(events)), random.Perm(len(events))), 5) {
			var heard []Event
			for _, i := range batch {
				heard = append(heard, events[i])
			}
			book.Add(heard)
		}
		if got := book.State(); !maps.Equal(got.Targets, want.Targets) || !slices.Equal(got.InForce, want.InForce) {
			t.Fatalf("got %+v, want %+v", got, want)
		}
		for from, to := range want.Targets {
			if want.Targets[to] != "" {
				t.Fatalf("%s is sent to %s, which is drained: %+v", from, to, want)
			}
		}
	}
}

func TestViewAgreesWithTheBookThatRefillsARestoredDatabase(t *testing.T) {
	db, random := pgtest.New(t), rand.New(rand.NewPCG(3, 4))
	if err := migrations.Run(t.Context(), migrations.Options{URL: db.URL(pgtest.Owner), AgentRole: pgtest.Agent, AgentURL: db.URL(pgtest.Agent), Region: "a"}); err != nil {
		t.Fatal(err)
	}
	pool := db.Pool(pgtest.Agent)
	for range 40 {
		book := NewBook(pool, slog.New(slog.DiscardHandler))
		sync := func() {
			if err := book.Sync(t.Context()); err != nil {
				t.Fatal(err)
			}
		}
		const lose = "DELETE FROM idemesh.override_events"
		db.Exec(pgtest.Owner, lose)
		book.Add(randomEvents(random, 6))
		sync()
		db.Exec(pgtest.Owner, lose)
		sync()
		sync()
		var want []string
		for _, e := range book.State().InForce {
			want = append(want, e.From+e.To)
		}
		slices.Sort(want)
		if got := pgtest.Column[string](db, "SELECT from_region || to_region FROM idemesh.overrides ORDER BY 1"); !slices.Equal(got, want) {
			t.Fatalf("the view has %q and the book %q, of %+v", got, want, book.Events())
		}
	}
}

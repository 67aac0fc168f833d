package override

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/loop"
)

const (
	syncEvery   = time.Second
	syncTimeout = 5 * time.Second
)

// Book holds a region's overrides in memory and keeps them in step with its
// database. It takes new ones while the database is down, since that is when a
// region most needs draining. It is safe for concurrent use.
type Book struct {
	pool     *pgxpool.Pool
	logger   *slog.Logger
	state    atomic.Pointer[State]
	revision atomic.Uint64

	mu      sync.Mutex
	events  []Event // As trim leaves them.
	unsaved []Event
}

// NewBook returns an empty book, which Sync or Run fills.
func NewBook(pool *pgxpool.Pool, logger *slog.Logger) *Book {
	b := &Book{pool: pool, logger: logger}
	b.state.Store(resolve(nil, time.Now()))
	return b
}

// State returns the overrides that stand now, from memory.
func (b *Book) State() *State {
	state := b.state.Load()
	if state.until.IsZero() || time.Now().Before(state.until) {
		return state
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	state = resolve(b.events, time.Now())
	b.state.Store(state)
	return state
}

// Events returns what another region needs in order to agree with this one, newest first.
func (b *Book) Events() []Event {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Clone(b.events)
}

// Revision rises whenever the book learns something.
func (b *Book) Revision() uint64 { return b.revision.Load() }

// Add puts events into effect at once. The next Sync stores them.
func (b *Book) Add(events []Event) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.unsaved = append(b.unsaved, b.learn(events)...)
}

// learn returns the events that were news. The caller holds mu.
func (b *Book) learn(events []Event) (news []Event) {
	all := slices.Clone(b.events)
	for _, e := range events {
		if !contains(all, e) {
			all = append(all, e)
		}
	}
	all = trim(all)
	for _, e := range all {
		if !contains(b.events, e) {
			news = append(news, e)
		}
	}
	if len(news) == 0 {
		return nil
	}
	b.events = all
	state := resolve(all, time.Now())
	b.state.Store(state)
	b.logger.Info("failover overrides changed", "in_force", state.Targets, "author", news[0].Author, "reason", news[0].Reason)
	b.revision.Add(1)
	return news
}

func contains(events []Event, e Event) bool {
	return slices.ContainsFunc(events, func(other Event) bool { return other.ID == e.ID })
}

// Sync stores what was added, and learns what other processes have stored.
func (b *Book) Sync(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, syncTimeout)
	defer cancel()
	b.mu.Lock()
	saving := slices.Clone(b.unsaved)
	b.mu.Unlock()
	if err := save(ctx, b.pool, saving); err != nil {
		return err
	}
	stored, err := load(ctx, b.pool, recentEvents)
	if err != nil {
		return err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.learn(stored)
	b.unsaved = slices.DeleteFunc(b.unsaved, func(e Event) bool { return contains(saving, e) })
	// A database restored from a backup has lost events that were saved once.
	for _, e := range b.events {
		if !contains(stored, e) && !contains(b.unsaved, e) {
			b.unsaved = append(b.unsaved, e)
		}
	}
	return nil
}

// Run syncs until ctx ends.
func (b *Book) Run(ctx context.Context) {
	loop.Loop{What: "store the overrides, which are kept in memory", Logger: b.logger}.Run(ctx, loop.Every(syncEvery, b.Sync))
}

package dashboard

import (
	"context"
	"sync"
	"time"

	"github.com/idemesh/idemesh/internal/mesh/gossip"
)

const (
	// reuseFor bounds the calls to a region, however many browsers are open.
	reuseFor = 500 * time.Millisecond
	// A report older than freshFor is stale, even if no call has failed yet.
	freshFor = 5 * time.Second
	// firstWait is how long a page waits for a region that nobody has looked at lately.
	firstWait = time.Second
)

// regionView is the last that this agent heard from a region.
type regionView struct {
	Name string `json:"name"`
	// Report is nil if the region has never answered.
	Report     *regionReport `json:"report"`
	AgeSeconds float64       `json:"age_seconds"`
	Fresh      bool          `json:"fresh"`
	// Gossip is set for a region that does not answer, but that gossip still hears.
	Gossip *gossip.Region `json:"gossip,omitempty"`
	// heard is when the report came. failure is that of the last call, and failingSince when the first that brought none was made.
	heard, failingSince time.Time
	failure             error
}

func (v regionView) silence() string {
	if v.failure == nil {
		return v.Name + " has not answered yet"
	}
	return v.failure.Error()
}

// watch asks one region for its report while somebody looks, so an idle mesh
// makes no calls and a hung region delays no page. It is safe for concurrent use.
type watch struct {
	region string
	ask    func() (regionReport, error)

	mu                  sync.Mutex
	last                *regionReport
	heard, failingSince time.Time
	// These describe the latest call.
	asked, ended, waitUntil time.Time
	err                     error
	// answered is open while a call is in flight, and otherwise nil.
	answered chan struct{}
}

// look returns what is known, and has it renewed for the next look.
func (w *watch) look(ctx context.Context) regionView {
	if answered, wait := w.renew(); wait > 0 {
		select {
		case <-answered:
		case <-ctx.Done():
		case <-time.After(wait):
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	view := regionView{Name: w.region, Report: w.last, heard: w.heard, failingSince: w.failingSince, failure: w.err}
	if w.last != nil {
		age := time.Since(w.heard)
		view.AgeSeconds, view.Fresh = age.Seconds(), w.err == nil && age < freshFor
	}
	return view
}

// renew starts a call if one is due, and says how long it is worth waiting for.
func (w *watch) renew() (answered <-chan struct{}, wait time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.answered == nil && time.Since(w.asked) >= reuseFor {
		// What was so when somebody last looked says nothing of the time since.
		lapsed := time.Since(w.ended) > freshFor
		if lapsed {
			w.waitUntil = time.Now().Add(firstWait)
		}
		if lapsed || w.err == nil {
			w.failingSince = time.Now()
		}
		w.asked, w.answered = time.Now(), make(chan struct{})
		go w.call()
	}
	if w.answered == nil {
		return nil, 0
	}
	return w.answered, time.Until(w.waitUntil)
}

func (w *watch) call() {
	answer, err := w.ask()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.err, w.ended = err, time.Now()
	if err == nil {
		w.last, w.heard = &answer, w.ended
	}
	close(w.answered)
	w.answered = nil
}

package dashboard

import (
	"math"
	"sync"
	"time"
)

const (
	sampleEvery = 500 * time.Millisecond
	// A series is the last hour in steps. It lives in memory; Prometheus keeps more.
	step      = 5 * time.Second
	keptSteps = int(time.Hour / step)
)

// sample is one reading of a region's links: the worst lag, which is unknown
// if any is, and the changes from all.
type sample struct {
	at       time.Time
	lag      time.Duration
	lagKnown bool
	// applied only grows, and only while counting: a standby applies nothing.
	applied  int64
	counting bool
}

// series has a value for each step, oldest first and ending now. nil is unknown.
type series struct {
	// LagSeconds is the worst of its step, so that no spike is averaged away.
	LagSeconds []*float64 `json:"lag_seconds"`
	PerSecond  []*float64 `json:"per_second"`
}

type bucket struct {
	worstLag time.Duration
	lagKnown bool
	applied  int64
	counted  time.Duration
}

// history is this region's recent lag and throughput. It is safe for concurrent use.
type history struct {
	// start makes steps follow the monotonic clock.
	start time.Time

	mu   sync.Mutex
	last sample
	// buckets ends with the step that holds last.
	buckets []bucket
}

func newHistory(start time.Time) *history {
	return &history{start: start, last: sample{at: start}, buckets: make([]bucket, 1)}
}

func (h *history) add(s sample) {
	h.mu.Lock()
	defer h.mu.Unlock()
	passed := int(s.at.Sub(h.start)/step - h.last.at.Sub(h.start)/step)
	h.buckets = append(h.buckets, make([]bucket, min(passed, keptSteps))...)
	h.buckets = h.buckets[max(0, len(h.buckets)-keptSteps):]
	b := &h.buckets[len(h.buckets)-1]
	if s.lagKnown {
		b.worstLag, b.lagKnown = max(b.worstLag, s.lag), true
	}
	if s.counting && h.last.counting {
		b.applied += s.applied - h.last.applied
		b.counted += s.at.Sub(h.last.at)
	}
	h.last = s
}

func (h *history) read() series {
	h.mu.Lock()
	defer h.mu.Unlock()
	s := series{make([]*float64, len(h.buckets)), make([]*float64, len(h.buckets))}
	for i, b := range h.buckets {
		if b.lagKnown {
			s.LagSeconds[i] = new(float64(b.worstLag.Milliseconds()) / 1000)
		}
		if b.counted > 0 {
			s.PerSecond[i] = new(math.Round(10*float64(b.applied)/b.counted.Seconds()) / 10)
		}
	}
	return s
}

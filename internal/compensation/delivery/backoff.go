package delivery

import (
	"errors"
	"math"
	"net/http"
	"strconv"
	"time"
)

const (
	firstBackoff   = time.Second
	longestBackoff = 10 * time.Minute
)

// backoff decides what follows the given number of failed tries, when the item
// has the time left to live. Jitter is in [0, 1). The last try falls at the
// very end, unless the receiver has asked for more time than that.
func backoff(tries int, retryAfter, left time.Duration, jitter float64) (wait time.Duration, dead bool) {
	if left <= 0 || retryAfter > left {
		return 0, true
	}
	wait = min(firstBackoff<<min(tries-1, 20), longestBackoff)
	spread := time.Duration(jitter * float64(wait) / 2)
	return min(max(wait, retryAfter)+spread, left), false
}

// retryAfter reads the header in either form, or returns 0. A date is measured
// against the receiver's own clock where it gives that.
func retryAfter(header http.Header, now time.Time) time.Duration {
	value := header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil {
		return time.Duration(seconds) * time.Second
	} else if errors.Is(err, strconv.ErrRange) {
		return math.MaxInt64
	}
	at, err := http.ParseTime(value)
	if err != nil {
		return 0
	}
	if theirs, err := http.ParseTime(header.Get("Date")); err == nil {
		now = theirs
	}
	return max(at.Sub(now), 0)
}

package delivery

import "time"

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

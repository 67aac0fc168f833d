package chaos

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// failure is a way in which the provider fails. These come on top of the mesh's faults.
type failure string

const (
	working     failure = ""
	down        failure = "down"
	slow        failure = "slow"
	rateLimited failure = "rate-limited"
	malformed   failure = "malformed"
	repeating   failure = "repeating"
)

var failures = []failure{down, slow, rateLimited, malformed, repeating}

// serve answers a call. act does what the call asks, which may be to undo a charge.
func (f failure) serve(w http.ResponseWriter, act func() providerAnswer) {
	switch f {
	case down:
		if rand.IntN(2) == 0 {
			panic(http.ErrAbortHandler)
		}
		w.WriteHeader(http.StatusServiceUnavailable)
		return
	case rateLimited:
		w.Header().Set("Retry-After", "1")
		w.WriteHeader(http.StatusTooManyRequests)
		return
	}
	answer := act()
	switch f {
	case slow: // The answer is stale when it comes, and some come after the webhook's timeout.
		time.Sleep(rand.N(2 * lease))
	case repeating:
		answer.Effects = slices.Repeat(answer.Effects, 2)
	}
	body, _ := json.Marshal(answer)
	if f == malformed {
		body = [][]byte{body[:len(body)/2], []byte("{}"), []byte("<html>"), []byte(`{"effects": [{"id": "ch_0", "state": "paid"}]}`)}[rand.IntN(4)]
	}
	_, _ = w.Write(body)
}

// keepFailing has the provider fail in each way in turn, for about a third of the time, until stop closes.
func (t *trial) keepFailing(stop <-chan struct{}) {
	p, random := t.ledger.provider, rand.New(rand.NewPCG(t.seed, 2))
	for {
		for _, i := range random.Perm(len(failures)) {
			lasts := 100*time.Millisecond + time.Duration(random.Int64N(int64(t.longestFault)))
			select {
			case <-stop:
				return
			case <-time.After(2 * lasts):
			}
			began := time.Now()
			t.ledger.write(func() { p.failure = failures[i] })
			time.Sleep(lasts)
			t.ledger.write(func() {
				p.failure, p.failures = working, p.failures+1
				t.struck = append(t.struck, fmt.Sprintf("%s to %s: the provider is %s", clockTime(began), clockTime(time.Now()), failures[i]))
			})
		}
	}
}

// restWithProvider also waits until each region has reconciled all charges, and has no question left to ask.
func (t *trial) restWithProvider(ctx context.Context) error {
	end := time.Now()
	t.ledger.write(func() {
		for _, c := range t.ledger.provider.all {
			if c.decided.IsZero() { // Its handler ran after the play had ended.
				c.decided = end
			}
		}
	})
	// One region's answer can give another a key to ask about.
	for range 2 {
		for region, pool := range t.observers {
			err := wait.Until(ctx, func() error {
				var reconciled bool
				var waits string
				err := pool.QueryRow(ctx, `SELECT NOT EXISTS (SELECT FROM idemesh.reconciliations WHERE reached <= $1),
					(SELECT coalesce(string_agg(DISTINCT coalesce(nullif(waiting_for, ''), 'its turn'), ', '), '') FROM idemesh.inquiries
					 WHERE due <= now() OR due IS NOT NULL AND waiting_for <> '')`, end).Scan(&reconciled, &waits)
				if err == nil && (!reconciled || waits != "") {
					return fmt.Errorf("%s has reconciled all: %t, and has keys that wait for: %q", region, reconciled, waits)
				}
				return err
			})
			if err != nil {
				return err
			}
		}
		if err := t.rest(ctx); err != nil {
			return err
		}
	}
	return nil
}

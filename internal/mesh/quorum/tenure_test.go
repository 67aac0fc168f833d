package quorum

import (
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestARetryRenewsItsGrantUnlessTheKeyWasReleased(t *testing.T) {
	m := newMesh(t)
	a, b, c := m.start("abc")
	a.wins("k")
	renew := func() bool {
		tenure, err := a.bidder.Tenure(t.Context(), "k")
		if err != nil || tenure == nil {
			t.Fatalf("no tenure: %v", err)
		}
		held, err := tenure.Renew(72 * time.Hour)
		must(t, err)
		return held
	}
	for range 2 {
		if !renew() {
			t.Fatal("the holder cannot renew")
		}
	}
	for _, r := range m.regions {
		wait.Equal(t, "the grant's time in "+r.name, 72*time.Hour, func() (left time.Duration) {
			for _, g := range r.grants("k") {
				left = time.Until(g.ExpiresAt).Round(time.Hour)
			}
			return left
		})
	}
	b.losesTo("a", "k")

	m.link("b", "a").Cut()
	m.link("c", "a").Cut()
	grants := a.grants("k")
	for _, r := range []*region{b, c} {
		must(t, Free(t.Context(), r.db.Pool(pgtest.Agent), "k", grants))
	}
	if renew() {
		t.Error("the holder renews a grant that was released")
	}
}

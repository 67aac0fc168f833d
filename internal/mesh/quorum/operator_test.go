package quorum_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestADeadHoldersKeyWaitsForItOrForAnOperatorSlow(t *testing.T) {
	t.Parallel()
	a := startAPI(t, meshtest.Options{Processes: true, Configure: func(c *config.Config) {
		unrouted(c)
		c.Requests.Wait = 10 * time.Millisecond
	}})
	a.CutFeeds()
	a.expectCharge(a.pay(a.A, "answered"), "answered")
	a.upstream.hang.Store(true)
	lost := make(chan answer)
	go func() { lost <- a.pay(a.A, "lost") }()
	wait.Equal(t, "the run", 1, func() int { return a.upstream.count("lost") })
	a.A.Kill()
	<-lost
	a.upstream.hang.Store(false)
	a.Isolate(a.A)
	for _, key := range []string{"answered", "lost"} {
		a.expectRefusal(a.pay(a.B, key), http.StatusServiceUnavailable, "region-unreachable")
	}

	// The operator's connections to the databases go through b's links.
	if err := a.Path(a.B, a.C).Heal(); err != nil {
		t.Fatal(err)
	}
	if shown := a.B.Command("keys", "show", "0", "POST /quorum", "lost"); !strings.Contains(shown, "grant") {
		t.Errorf("keys show lists no grant:\n%s", shown)
	}
	if _, stderr, err := a.B.TryCommand("keys", "release", "0", "POST /quorum", "lost"); err == nil || !strings.Contains(stderr, "--force") {
		t.Errorf("a release without the holder's region: %v, %s", err, stderr)
	}
	a.B.Command("keys", "release", "--force", "0", "POST /quorum", "lost")
	if got := a.pay(a.C, "lost"); got.status != http.StatusCreated || a.upstream.count("lost") != 2 {
		t.Errorf("after the release: %d %s", got.status, got.body)
	}

	a.Heal()
	a.A.Start()
	a.expectCharge(a.pay(a.B, "answered"), "answered")

	// Deleting the row, as housekeeping may, frees nothing.
	a.CatchUp()
	a.A.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE key = 'answered'")
	a.expectRefusal(a.pay(a.A, "answered"), http.StatusInternalServerError, "in-doubt")
	a.expectWaiting(a.A, "answered")
}

func TestRecopyStopsARegionVotingUntilItsAgentHasCopiedSlow(t *testing.T) {
	t.Parallel()
	a := startAPI(t, meshtest.Options{Regions: 2})
	a.B.Stop()
	a.B.Command("quorum", "recopy")
	if status := a.B.Command("status"); !strings.Contains(status, "not voting") {
		t.Errorf("after recopy:\n%s", status)
	}
	a.B.Start()
	a.awaitVoting(a.B)
	if status := a.B.Command("status"); !strings.Contains(status, "voting; a key needs 2 of a, b") {
		t.Errorf("after the copy:\n%s", status)
	}
}

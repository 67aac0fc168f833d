package upgrade

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/test/release"
)

func TestQuorumKeysRunOnceWhileRegionsAreOnTheFirstRelease(t *testing.T) {
	var mu sync.Mutex
	runs := map[string]int{}
	application := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		mu.Lock()
		defer mu.Unlock()
		runs[r.Header.Get("Idempotency-Key")]++
		w.WriteHeader(http.StatusCreated)
	}))
	defer application.Close()
	m := meshtest.New(t, meshtest.Options{Configure: func(c *config.Config) {
		c.Lease, c.Quorum.Timeout = 5*time.Second, wait.Patience
		c.Gateway.Upstream, c.Gateway.Tenant, c.Gateway.TrustedProxy = application.URL, config.Tenant{Single: true}, true
		c.Gateway.Routes = []config.Route{{Match: "POST /pay", Scope: "pay", Mode: config.ModeEnforce, Consistency: config.ConsistencyQuorum}}
	}})
	release.Use(t, release.First, m.Regions...)
	m.Start()
	m.A.Config.Gateway.Routes = append(m.A.Config.Gateway.Routes,
		config.Route{Match: "POST /own", Mode: config.ModeRoute, Consistency: config.ConsistencyQuorum, Columns: map[string]string{"tenant_id": "0"}})
	release.Upgrade(t, m.A)
	await := func(r *meshtest.Region, path, key, want string) error {
		ctx, cancel := context.WithTimeout(t.Context(), wait.Patience)
		defer cancel()
		return wait.Until(ctx, func() error {
			request, _ := http.NewRequestWithContext(ctx, http.MethodPost, r.GatewayURL()+path, nil)
			request.Header.Set("Idempotency-Key", key)
			response, err := http.DefaultClient.Do(request)
			if err != nil {
				return err
			}
			defer response.Body.Close()
			body, _ := io.ReadAll(response.Body)
			if got := response.Status + string(body); !strings.Contains(got, want) {
				return fmt.Errorf("%s in %s: got %s, want %s", key, r.Name, got, want)
			}
			return nil
		})
	}
	expect := func(r *meshtest.Region, path, key, want string) {
		if err := await(r, path, key, want); err != nil {
			t.Error(err)
		}
	}

	expect(m.B, "/pay", "bid by the first release", "201")
	expect(m.A, "/own", "granted by the first release", "201")
	m.CatchUp()
	m.CutFeeds()
	// All at once, so that the upgraded region has several questions for one call.
	var racing sync.WaitGroup
	for i := range 20 {
		for _, r := range m.Regions {
			racing.Go(func() { expect(r, "/pay", fmt.Sprint("raced-", i), "201") })
		}
	}
	racing.Wait()
	m.Heal()

	// The old bid has no record, so the upgraded region cannot take it for one that never ran.
	release.Upgrade(t, m.B)
	m.B.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE key = 'bid by the first release'")
	m.CatchUp()
	for _, r := range m.Regions {
		expect(r, "/pay", "bid by the first release", "in-doubt")
	}
	if listed := m.B.Command("quorum", "waiting"); !strings.Contains(listed, "bid by the first release") {
		t.Errorf("the key is not listed:\n%s", listed)
	}
	// A command of this release frees the key in the region that is still on the first, too.
	m.B.Command("keys", "release", "0", "pay", "bid by the first release")
	mu.Lock()
	delete(runs, "bid by the first release")
	mu.Unlock()
	expect(m.C, "/pay", "bid by the first release", "201")
	mu.Lock()
	defer mu.Unlock()
	for key, n := range runs {
		if n != 1 {
			t.Errorf("%s ran %d times", key, n)
		}
	}
}

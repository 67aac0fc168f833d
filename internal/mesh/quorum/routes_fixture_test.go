package quorum_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// upstream is the application behind every region. It keeps its own count of
// runs, and its answer names the run.
type upstream struct {
	mu   sync.Mutex
	runs map[string]int
	// refuse makes it answer 401 without running, and hang run without answering.
	refuse, hang atomic.Bool
}

func (u *upstream) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if u.refuse.Load() {
		w.WriteHeader(http.StatusUnauthorized)
		return
	}
	key := r.Header.Get("Idempotency-Key")
	u.mu.Lock()
	u.runs[key]++
	run := u.runs[key]
	u.mu.Unlock()
	if u.hang.Load() {
		_, _ = io.Copy(io.Discard, r.Body) // Only then does the server notice a caller that has gone.
		<-r.Context().Done()
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(http.StatusCreated)
	_, _ = fmt.Fprintf(w, `{"charge":"%s/%d"}`, key, run)
}

func (u *upstream) count(key string) int {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.runs[key]
}

// api is a mesh whose gateways enforce keys on /local and /quorum, and place them on /own.
type api struct {
	*meshtest.Mesh
	t        testing.TB
	upstream *upstream
	client   *http.Client
}

func startAPI(t testing.TB, options meshtest.Options) *api {
	a := &api{t: t, upstream: &upstream{runs: map[string]int{}}}
	a.client = &http.Client{Timeout: 2 * wait.Patience, Transport: &http.Transport{MaxIdleConnsPerHost: 256}}
	adjust := options.Configure
	options.Configure = func(c *config.Config) {
		// A busy machine must not look like a lost region.
		c.Lease, c.Quorum.Timeout = wait.Patience, wait.Patience
		c.Gateway.Upstream, c.Gateway.Tenant, c.Gateway.TrustedProxy = a.startApplication(c), config.Tenant{Single: true}, true
		c.Gateway.Routes = []config.Route{{Match: "POST /" + ownPath, Mode: config.ModeRoute, Consistency: config.ConsistencyQuorum, Columns: map[string]string{"tenant_id": "0"}}}
		for _, consistency := range []string{config.ConsistencyLocal, config.ConsistencyQuorum} {
			c.Gateway.Routes = append(c.Gateway.Routes, config.Route{Match: "POST /" + consistency, Mode: config.ModeEnforce, Consistency: consistency})
		}
		if adjust != nil {
			adjust(c)
		}
	}
	a.Mesh = meshtest.Start(t, options)
	t.Cleanup(a.client.CloseIdleConnections)
	a.awaitVoting(a.Regions...)
	return a
}

// startApplication returns the URL of the application in c's region.
func (a *api) startApplication(c *config.Config) string {
	settings, err := pgxpool.ParseConfig(c.Local().Database)
	if err != nil {
		a.t.Fatal(err)
	}
	settings.ConnConfig.User, settings.MaxConns = pgtest.App, 4
	db, err := pgxpool.NewWithConfig(a.t.Context(), settings)
	if err != nil {
		a.t.Fatal(err)
	}
	a.t.Cleanup(db.Close)
	server := httptest.NewServer(&application{upstream: a.upstream, db: db, life: a.t.Context()})
	a.t.Cleanup(server.Close)
	return server.URL
}

func (a *api) must(err error) {
	a.t.Helper()
	if err != nil {
		a.t.Fatal(err)
	}
}

// fallBehind gives a region a standby that receives nothing from now on, and returns what fails over to it.
func (a *api) fallBehind(r *meshtest.Region) (promote func()) {
	ctx := a.t.Context()
	standby, err := r.DB.Server.Standby(ctx)
	a.must(err)
	a.t.Cleanup(func() { _ = standby.Close() })
	a.must(standby.Stop(ctx))
	return func() {
		a.must(standby.Replace(ctx, r.DB.Server))
		a.must(standby.Promote(ctx))
		// The region's handle must stop and start the new server from now on.
		*r.DB.Server, *standby = *standby, *r.DB.Server
	}
}

func (a *api) checkVoting(regions ...*meshtest.Region) error {
	for _, r := range regions {
		if status, err := quorum.ReadStatus(a.t.Context(), r.DB.Pool(pgtest.Agent)); err != nil || !status.Voting {
			return errors.Join(fmt.Errorf("%s does not vote", r.Name), err)
		}
	}
	return nil
}

func (a *api) awaitVoting(regions ...*meshtest.Region) {
	a.t.Helper()
	wait.NoError(a.t, "the regions to vote", func() error { return a.checkVoting(regions...) })
}

// answer has status 0 if none came.
type answer struct {
	status int
	header http.Header
	body   string
}

func (a *api) post(url, key string) answer {
	request, err := http.NewRequestWithContext(a.t.Context(), http.MethodPost, url, strings.NewReader(`{"cents":100}`))
	if err != nil {
		return answer{body: err.Error()}
	}
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("Idempotency-Key", key)
	response, err := a.client.Do(request)
	if err != nil {
		return answer{body: err.Error()}
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return answer{body: err.Error()}
	}
	return answer{response.StatusCode, response.Header, string(body)}
}

// postAtOnce sends one key to several places at the same moment.
func (a *api) postAtOnce(urls []string, key string) []answer {
	answers := make([]answer, len(urls))
	var requests sync.WaitGroup
	for i, url := range urls {
		requests.Go(func() { answers[i] = a.post(url, key) })
	}
	requests.Wait()
	return answers
}

func (a *api) gateways(path string) []string {
	var urls []string
	for _, r := range a.Regions {
		urls = append(urls, r.GatewayURL()+"/"+path)
	}
	return urls
}

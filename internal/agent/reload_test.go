package agent_test

import (
	"bufio"
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
	"github.com/idemesh/idemesh/internal/ops/doctor"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func newShop(t *testing.T, regions int, route config.Route) (*meshtest.Mesh, *requesttest.Application) {
	app := requesttest.NewApplication()
	upstream := requesttest.Serve(t, app)
	return meshtest.New(t, meshtest.Options{Regions: regions, Configure: func(c *config.Config) {
		c.Lease, c.Quorum.Timeout, c.Routing.LookupTimeout = time.Hour, wait.Patience, wait.Patience
		c.Gateway = config.Gateway{Upstream: upstream.URL, Tenant: config.Tenant{Header: requesttest.TenantHeader}, TrustedProxy: true, Routes: []config.Route{route}}
	}}), app
}

var enforced = config.Route{Match: "/pay/", Mode: config.ModeEnforce}

func TestAReloadLetsWhatIsRunningFinish(t *testing.T) {
	t.Parallel()
	m, app := newShop(t, 1, enforced)
	m.A.Config.Lease = time.Second
	m.Start()
	a := m.A
	reload := func() {
		a.Config.LagSLO += time.Second
		a.Reload()
	}

	running := requesttest.Request{Key: "running"}
	letGo := app.Hold(t, running.Key, requesttest.Charge)
	answer := running.Begin(t.Context(), a)
	app.AwaitRuns(t, running.Key, 1)
	more := make(chan string)
	defer close(more)
	app.On("stream", func(w http.ResponseWriter, _ *http.Request, _ int) {
		for line, open := "first\n", true; open; line, open = <-more {
			fmt.Fprint(w, line)
			_ = http.NewResponseController(w).Flush()
		}
	})
	stream, err := requesttest.Client.Do(requesttest.Request{Method: http.MethodGet, Path: "/events", Key: "stream"}.Build(t.Context(), a))
	if err != nil {
		t.Fatal(err)
	}
	defer stream.Body.Close()

	reload()
	reload()
	const version = "SELECT xmin::text FROM idempotency_keys"
	before := pgtest.Value[string](a.DB, version)
	wait.For(t, "the lease to be renewed", func() bool { return pgtest.Value[string](a.DB, version) != before })

	// The answer cannot be stored until long after its request has ended.
	lock, err := a.DB.Pool(pgtest.Owner).Begin(t.Context())
	if err == nil {
		_, err = lock.Exec(t.Context(), "SELECT FROM idempotency_keys FOR UPDATE")
	}
	if err != nil {
		t.Fatal(err)
	}
	defer lock.Rollback(t.Context())
	letGo()
	requesttest.Equal(t, "the answer", (<-answer).Status, http.StatusCreated)
	reload()
	reloaded := pgtest.Value[time.Time](a.DB, "SELECT now()")
	wait.For(t, "an attempt that a closed agent would not make", func() bool {
		return pgtest.Value[bool](a.DB, `SELECT EXISTS (SELECT FROM pg_locks
			WHERE waitstart > $1::timestamptz + interval '3 s' AND $2 = ANY(pg_blocking_pids(pid)))`, reloaded, int(lock.Conn().PgConn().PID()))
	})
	if err := lock.Rollback(t.Context()); err != nil {
		t.Fatal(err)
	}
	wait.Equal(t, "the earlier agents that have closed", 3, func() int { return strings.Count(a.Log(), "before a reload have finished") })
	running.Expect(t, a, "201 replayed")
	requesttest.Equal(t, "the runs", app.Count(running.Key), 1)

	more <- "second\n"
	lines := bufio.NewScanner(stream.Body)
	lines.Scan() // The line from before the reloads.
	if !lines.Scan() || lines.Text() != "second" {
		t.Errorf("the stream has ended: %v", lines.Err())
	}
}

func agentFinding(t *testing.T, cfg *config.Config) string {
	findings := doctor.Examine(t.Context(), cfg, "test").Findings
	return findings[slices.IndexFunc(findings, func(f doctor.Finding) bool { return f.Check == "agent" })].Detail
}

func TestAReloadTakesAllOfAFileOrNothing(t *testing.T) {
	t.Parallel()
	m, app := newShop(t, 1, enforced)
	m.Start()
	a, good := m.A, *m.A.Config
	requesttest.Request{Key: "stored"}.Expect(t, a, "201")
	good.AdminToken = "a-new-token"
	good.Gateway.Routes = []config.Route{enforced, {Match: "/ship/", Scope: "ship", Mode: config.ModeEnforce}}

	for says, spoil := range map[string]func(*config.Config){
		"lease must be above zero":           func(c *config.Config) { c.Lease = 0 },
		"a change of listen needs a restart": func(c *config.Config) { c.Listen.Gateway = "127.0.0.1:1" },
		"a retry would be a new key":         func(c *config.Config) { c.Gateway.Tenant = config.Tenant{Credential: "Authorization"} },
		"idemesh migrate":                    func(c *config.Config) { c.Table.Effect = "response" },
		"absent": func(c *config.Config) {
			c.Gateway.Routes = []config.Route{enforced, {Match: "/ship/", Scope: "other", Mode: config.ModeEnforce, Columns: map[string]string{"absent": "x"}}}
		},
	} {
		bad := good
		spoil(&bad)
		a.Config = &bad
		requesttest.Contains(t, fmt.Sprint(a.Region.Reload(t.Context())), says)
		requesttest.Contains(t, agentFinding(t, &good), says)
		requesttest.Equal(t, "idemesh_reload_failed", a.Metric("idemesh_reload_failed"), 1)
	}
	ship := requesttest.Request{Key: "ship", Path: "/ship/"}
	ship.Expect(t, a, "201")
	ship.Expect(t, a, "201")

	a.Config = &good
	a.ConfigFile()
	requesttest.Contains(t, agentFinding(t, &good), "differs from what runs in admin_token, gateway", "SIGHUP")
	a.Reload()
	requesttest.Equal(t, "doctor's finding", agentFinding(t, &good), "")
	requesttest.Equal(t, "idemesh_reload_failed", a.Metric("idemesh_reload_failed"), 0)
	ship.Expect(t, a, "201")
	ship.Expect(t, a, "201 replayed")
	requesttest.Equal(t, "the runs", app.Count(ship.Key), 3)
	good.AdminToken = ""
	_, err := a.Region.Get(t.Context(), "/v1/status")
	requesttest.Contains(t, fmt.Sprint(err), "401")
}

func TestARegionJoinsAQuorumUnderLoadByReloadsSlow(t *testing.T) {
	t.Parallel()
	m, app := newShop(t, 3, config.Route{Match: "/pay/", Mode: config.ModeEnforce, Consistency: config.ConsistencyQuorum})
	old, all := m.Regions[:2], map[*meshtest.Region]map[string]config.Region{}
	for _, r := range old {
		all[r] = maps.Clone(r.Config.Regions)
		delete(r.Config.Regions, m.C.Name)
		r.Migrate()
		r.Start()
	}
	awaitQuorum := func(regions []*meshtest.Region) {
		for _, r := range regions {
			wait.For(t, r.Name+" to vote", func() bool {
				status, err := quorum.ReadStatus(t.Context(), r.DB.Pool(pgtest.Agent))
				return err == nil && status.Voting && len(status.Regions) == len(regions) && !status.Changing
			})
		}
	}
	awaitQuorum(old)
	m.CatchUp(old...)

	ctx, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop()
	var paid atomic.Int64
	for _, r := range old {
		clients.Go(func() {
			for ctx.Err() == nil {
				q := requesttest.Request{Key: fmt.Sprint(paid.Add(1))}
				if got, err := q.Try(t.Context(), r); got.Summary() != "201" {
					t.Errorf("key %s gave %s in %s: %v", q.Key, got.Summary(), r.Name, err)
				}
			}
		})
	}
	m.C.Migrate()
	m.C.Start()
	for _, r := range old {
		r.Config.Regions = all[r]
		r.Reload()
	}
	awaitQuorum(m.Regions)
	stop()
	clients.Wait()

	m.Converge()
	for _, key := range []string{"1", fmt.Sprint(paid.Load())} {
		requesttest.Request{Key: key}.Expect(t, m.C, "201 replayed")
		requesttest.Equal(t, "the runs of "+key, app.Count(key), 1)
	}
	for _, r := range old {
		requesttest.Equal(t, "the items of "+r.Name, pgtest.Value[int](r.DB, "SELECT count(*) FROM idemesh.compensations"), 0)
		requesttest.Equal(t, "the resyncs from the other", r.Metric(`idemesh_resyncs_total{peer="a"}`)+r.Metric(`idemesh_resyncs_total{peer="b"}`), 0)
	}
}

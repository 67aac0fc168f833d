package chaos

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
	"github.com/idemesh/idemesh/test/release"
)

const (
	lease = 2 * time.Second
	// recoveryLimit bounds each recovery, on a machine that may be busy.
	recoveryLimit = 3 * time.Minute
	// drainPerKey allows for the queue, which gives way to replication and so drains slowly on a busy machine.
	drainPerKey  = 10 * time.Millisecond
	scenesAtOnce = 64
	// findingsKept is how many of each group go into a failed trial's logs.
	findingsKept = 40
	// faultGap is the time that each fault's share of the keys takes, on a machine that keeps up.
	faultGap = time.Second
)

// plan describes a trial.
type plan struct {
	seed         uint64
	faults, keys int
	longestFault time.Duration
	binary       string
	// upgradeFrom, if set, is the binary that the regions start on.
	upgradeFrom string
	// provider gives the agents one to ask.
	provider bool
	// installations, if given, name the regions and the Postgres of each.
	installations map[string]pgserver.Installation
}

// trial is one mesh, from its start to its verdict.
type trial struct {
	plan
	mesh   *localmesh.Mesh
	apps   []*application
	ledger *ledger
	// observers read each database as its superuser.
	observers map[string]*pgxpool.Pool
	standbys  []*pgserver.Server
	rejoining sync.WaitGroup
	// outdated counts the regions that have yet to be upgraded.
	outdated atomic.Int32
	// struck lists the faults that have ended, under the ledger's lock. broken is set once one could not be undone.
	struck []string
	broken atomic.Bool
	// findings describes what the checker found.
	findings []string
}

// try runs a trial. The checker's findings are for the caller to judge.
func try(t *testing.T, p plan) report {
	t.Helper()
	tr := &trial{plan: p, ledger: newLedger(), observers: map[string]*pgxpool.Pool{}}
	tr.start(t)
	watching, stopWatching := context.WithCancel(t.Context())
	defer stopWatching()
	for region := range tr.observers {
		go tr.watchGaps(watching, region)
	}
	began := time.Now()
	must(t, tr.storm(t.Context()))
	stormed := time.Since(began)
	ctx, cancel := context.WithTimeout(t.Context(), recoveryLimit+time.Duration(p.keys)*drainPerKey)
	defer cancel()
	restless := tr.rest(ctx)
	if restless == nil && p.provider {
		restless = tr.restWithProvider(ctx)
	}
	stores := openStores(t, tr.mesh)
	found, err := gather(t.Context(), stores)
	must(t, err)
	var r report
	tr.ledger.write(func() { r = check(tr.ledger, found) })
	r.tally[faults], r.versions = p.faults, func(key string) string { return versionsOf(t.Context(), stores, key) }
	if restless != nil {
		r.broke(finding{promise: convergence, text: fmt.Sprint("the mesh did not come to rest: ", restless)})
	}
	tr.findings = r.describe(findingsKept)
	t.Logf("seed %d, %v of faults, %v in all: %v", p.seed, stormed.Round(time.Second), time.Since(began).Round(time.Second), r.tally)
	return r
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (t *trial) start(test *testing.T) {
	regions := []string{"a", "b", "c", "d"}[:max(3, len(t.installations))]
	var billing http.Handler = t.ledger
	if t.provider {
		t.ledger.provider = newPaymentProvider(t.ledger, t.seed)
		billing = t.ledger.provider
	}
	receiver := httptest.NewServer(billing)
	test.Cleanup(receiver.Close)
	upstreams := map[string]*httptest.Server{}
	for _, region := range regions {
		app := &application{region: region, ledger: t.ledger}
		t.apps, upstreams[region] = append(t.apps, app), httptest.NewUnstartedServer(app)
		test.Cleanup(upstreams[region].Close)
	}
	var err error
	t.mesh, err = localmesh.New(test.Context(), localmesh.Options{
		Regions: regions, Installations: t.installations, Mapping: keytable.Mapping{Effect: "response.charge_id"},
		// Backups copy the log, so it is kept small.
		Postgres: pgserver.Options{Env: adjustableClock(test), Settings: map[string]string{"wal_recycle": "off", "wal_init_zero": "off"}},
		Configure: func(c *config.Config) {
			c.Lease, c.Routing.RecoverAfter = lease, time.Second
			c.Gateway = config.Gateway{Upstream: "http://" + upstreams[c.Region].Listener.Addr().String(), Tenant: config.Tenant{Header: "X-Tenant"}, TrustedProxy: true, Routes: routes}
			c.Compensation.Webhook.URL, c.Compensation.Webhook.Secret = receiver.URL, base64.StdEncoding.EncodeToString([]byte(c.Secret))
			// An attempt that a kill interrupts is repeated only after this.
			c.Compensation.Webhook.Timeout = 3 * time.Second
			if t.provider {
				c.Compensation.Provider = config.Provider{URL: receiver.URL, Secret: c.Compensation.Webhook.Secret, SettleAfter: settleAfter, ReconcileEvery: reconcileEvery}
			}
		},
	})
	must(test, err)
	test.Cleanup(func() { t.close(test) })
	ctx, cancel := context.WithTimeout(test.Context(), recoveryLimit)
	defer cancel()
	for i, region := range t.mesh.Regions {
		release.Assign(region, cmp.Or(t.upgradeFrom, t.binary))
		if t.upgradeFrom != "" {
			t.outdated.Add(1)
		}
		must(test, region.Migrate(ctx))
		must(test, region.DB.Exec(ctx, pgserver.Owner, ownColumns))
		t.apps[i].pool = connect(test, region.DB.URL(pgserver.App)+appSettings)
		t.apps[i].gateway, t.apps[i].agent = region.GatewayURL(), region.AgentURL()
		t.observers[region.Name] = connect(test, region.DB.URL(pgserver.Superuser))
		upstreams[region.Name].Start()
	}
	must(test, t.mesh.Start(ctx))
}

func connect(t *testing.T, url string) *pgxpool.Pool {
	pool, err := pgxpool.New(context.Background(), url)
	must(t, err)
	t.Cleanup(pool.Close)
	return pool
}

// deadlockInLog matches the statements that took part, which Postgres does not tell the client.
var deadlockInLog = regexp.MustCompile(`(?s)deadlock detected.*?HINT:`)

// close keeps the logs of a failed trial.
func (t *trial) close(test *testing.T) {
	if test.Failed() {
		dir, err := os.MkdirTemp("", "idemesh-chaos-")
		for name, lines := range map[string][]string{"faults.log": t.struck, "findings.log": t.findings} {
			err = errors.Join(err, os.WriteFile(filepath.Join(dir, name), []byte(strings.Join(lines, "\n")+"\n"), 0o600))
		}
		for _, region := range t.mesh.Regions {
			serverLog := region.DB.Server.Log()
			err = errors.Join(err,
				os.WriteFile(filepath.Join(dir, region.Name+".agent.log"), []byte(region.Log()), 0o600),
				os.WriteFile(filepath.Join(dir, region.Name+".postgres.log"), []byte(serverLog), 0o600))
			for _, deadlock := range deadlockInLog.FindAllString(serverLog, 3) {
				test.Logf("in %s: %s", region.Name, deadlock)
			}
		}
		test.Logf("the logs are in %s (error: %v)", dir, err)
	}
	err := t.mesh.Close()
	for _, standby := range t.standbys {
		err = errors.Join(err, standby.Close())
	}
	if err != nil {
		test.Error(err)
	}
}

// rest waits until no region has work left. It does not look at what that work came to.
func (t *trial) rest(ctx context.Context) error {
	time.Sleep(largestStep) // Until then, a time from a clock that was ahead is still to come.
	t.rejoining.Wait()
	for range 2 {
		if err := t.mesh.CatchUp(ctx); err != nil {
			return err
		}
		for region, pool := range t.observers {
			err := wait.Until(ctx, func() error {
				var merges, deliveries int
				err := pool.QueryRow(ctx, `SELECT (SELECT count(*) FROM idemesh.ledger WHERE waits IS NOT NULL) + (SELECT count(*) FROM idemesh.requests),
					(SELECT count(*) FROM idemesh.compensations WHERE state = 'queued' AND NOT rival_pending)`).Scan(&merges, &deliveries)
				if err == nil && merges+deliveries > 0 {
					return fmt.Errorf("%s has %d keys to merge and %d items to deliver", region, merges, deliveries)
				}
				return err
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

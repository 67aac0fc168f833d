package chaos

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

const (
	lease = 2 * time.Second
	// patience bounds each recovery, on a machine that may be busy.
	patience = 3 * time.Minute
	// drainPerKey allows for the queue, which gives way to replication and so drains slowly on a busy machine.
	drainPerKey  = 10 * time.Millisecond
	scenesAtOnce = 16
	// faultGap is the least time between the starts of two faults.
	faultGap = 600 * time.Millisecond
)

// plan describes a trial.
type plan struct {
	seed         uint64
	faults, keys int
	longestFault time.Duration
	binary       string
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
}

// try runs a trial. The checker's findings are for the caller to judge.
func try(t *testing.T, p plan) report {
	t.Helper()
	tr := &trial{plan: p, ledger: newLedger(), observers: map[string]*pgxpool.Pool{}}
	tr.start(t)
	must(t, tr.storm(t.Context()))
	ctx, cancel := context.WithTimeout(t.Context(), patience+time.Duration(p.keys)*drainPerKey)
	defer cancel()
	restless := tr.settle(ctx)
	found, err := gather(t.Context(), tr.observers)
	must(t, err)
	var r report
	tr.ledger.write(func() { r = check(tr.ledger, found) })
	if r.faults = p.faults; restless != nil {
		r.broke(convergence, "the mesh did not come to rest: %v", restless)
	}
	t.Logf("seed %d: %v", p.seed, r.tally)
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
	receiver := httptest.NewServer(t.ledger)
	test.Cleanup(receiver.Close)
	upstreams := map[string]*httptest.Server{}
	for _, region := range regions {
		app := &application{region: region, ledger: t.ledger}
		t.apps, upstreams[region] = append(t.apps, app), httptest.NewUnstartedServer(app)
		test.Cleanup(upstreams[region].Close)
	}
	var err error
	t.mesh, err = localmesh.New(test.Context(), localmesh.Options{
		Regions: regions, Binary: t.binary, Installations: t.installations, Mapping: keytable.Mapping{Effect: "response.charge_id"},
		Configure: func(c *config.Config) {
			c.Lease, c.Routing.RecoverAfter = lease, time.Second
			c.Gateway = config.Gateway{Upstream: "http://" + upstreams[c.Region].Listener.Addr().String(), Tenant: config.Tenant{Header: "X-Tenant"}, Routes: routes}
			c.Compensation.Webhook.URL, c.Compensation.Webhook.Secret = receiver.URL, base64.StdEncoding.EncodeToString([]byte(c.Secret))
			// An attempt that a kill interrupts is repeated only after this.
			c.Compensation.Webhook.Timeout = 3 * time.Second
		},
	})
	must(test, err)
	test.Cleanup(func() { t.close(test) })
	for i, region := range t.mesh.Regions {
		// A statement that waits this long has been waiting for a fault to end.
		t.apps[i].pool = connect(test, region.DB.URL(pgserver.App)+"&pool_max_conns=6&lock_timeout=10s&enable_seqscan=off")
		t.apps[i].gateway = region.GatewayURL()
		t.observers[region.Name] = connect(test, region.DB.URL(pgserver.Superuser))
		upstreams[region.Name].Start()
	}
	ctx, cancel := context.WithTimeout(test.Context(), patience)
	defer cancel()
	must(test, t.mesh.Start(ctx))
}

func connect(t *testing.T, url string) *pgxpool.Pool {
	pool, err := pgxpool.New(context.Background(), url)
	must(t, err)
	t.Cleanup(pool.Close)
	return pool
}

// close keeps the logs of a failed trial.
func (t *trial) close(test *testing.T) {
	if test.Failed() {
		dir, err := os.MkdirTemp("", "idemesh-chaos-")
		for _, region := range t.mesh.Regions {
			err = errors.Join(err,
				os.WriteFile(filepath.Join(dir, region.Name+".agent.log"), []byte(region.Log()), 0o600),
				os.WriteFile(filepath.Join(dir, region.Name+".postgres.log"), []byte(region.DB.Server.Log()), 0o600))
		}
		test.Logf("the logs are in %s (error: %v)", dir, err)
	}
	if err := t.mesh.Close(); err != nil {
		test.Error(err)
	}
}

// storm starts each fault with its share of the keys, so that neither runs out before the other.
func (t *trial) storm(ctx context.Context) error {
	random := rand.New(rand.NewPCG(t.seed, 0))
	var strikes, scenes errgroup.Group
	scenes.SetLimit(scenesAtOnce)
	turns, used := map[string]*sync.Mutex{}, 0
	for i, f := range schedule(random, t.mesh.Regions, t.faults, t.longestFault) {
		next, thing := time.Now().Add(faultGap), f.turn()
		if turns[thing] == nil {
			turns[thing] = &sync.Mutex{}
		}
		turn := turns[thing]
		turn.Lock()
		strikes.Go(func() error {
			defer turn.Unlock()
			ctx, cancel := context.WithTimeout(ctx, patience)
			defer cancel()
			if err := f.strike(t, ctx, f); err != nil {
				return fmt.Errorf("%v: %w", f, err)
			}
			return nil
		})
		for used < (i+1)*t.keys/t.faults {
			p := pickPlay(random)
			s := t.newScene(random, used, 1+random.IntN(p.mostKeys))
			used += len(s.keys)
			scenes.Go(func() error {
				p.perform(s, ctx)
				return nil
			})
		}
		time.Sleep(time.Until(next))
	}
	return errors.Join(scenes.Wait(), strikes.Wait())
}

func (t *trial) newScene(random *rand.Rand, firstKey, keys int) scene {
	s := scene{ledger: t.ledger, random: rand.New(rand.NewPCG(random.Uint64(), 0))}
	for i := range keys {
		s.keys = append(s.keys, "k"+strconv.Itoa(firstKey+i))
	}
	for _, i := range random.Perm(len(t.apps)) {
		s.apps = append(s.apps, t.apps[i])
	}
	return s
}

// settle waits until no region has work left. It does not look at what that work came to.
func (t *trial) settle(ctx context.Context) error {
	for range 2 {
		if err := t.mesh.CatchUp(ctx); err != nil {
			return err
		}
		for region, pool := range t.observers {
			err := wait.Until(ctx, func() error {
				var merges, deliveries int
				err := pool.QueryRow(ctx, `SELECT (SELECT count(*) FROM idemesh.revisits WHERE due IS NOT NULL OR error IS NOT NULL),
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

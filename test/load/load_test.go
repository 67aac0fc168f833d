package load

import (
	"fmt"
	"math/rand/v2"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

const lease = 2 * time.Second

type workload struct {
	length time.Duration
	// rate is the requests a second that each region is offered.
	rate int
	// slowPerThousand handlers outlive their lease on purpose.
	slowPerThousand int
}

func TestKilledAgentsOweEachDoubleExecutionOnce(t *testing.T) {
	workload{length: 6 * time.Second, rate: 100, slowPerThousand: 10}.run(t)
}

func (l workload) run(t *testing.T) {
	m := meshtest.Start(t, meshtest.Options{
		Dedicated: true,
		Processes: true,
		DDL:       runsDDL,
		Mapping:   keytable.Mapping{Effect: "response.charge_id"},
		Configure: func(c *config.Config) { c.Lease = lease },
	})
	m.Delay(20 * time.Millisecond)

	// On a slow machine one round may be over before any two requests have raced.
	for range 10 {
		if found := l.round(t, m); t.Failed() || found.ExtraCharges > 0 && found.Plain > 0 {
			return
		}
	}
	t.Error("the load caused no race, so it proved nothing")
}

func (l workload) round(t *testing.T, m *meshtest.Mesh) (found tally) {
	var applications sync.WaitGroup
	defer applications.Wait()
	for _, region := range m.Regions {
		applications.Go(func() { l.pgbench(t, region) })
	}
	kills := killAtRandom(m, l.length)
	applications.Wait()
	m.Converge()

	// The last verdicts follow the last rows by one merge.
	wait.NoError(t, "the compensations to match the runs", func() (err error) {
		found, err = audit(readHistories(t, m))
		return err
	})
	t.Logf("%d kills; %+v", kills, found)
	return found
}

var processed = regexp.MustCompile(`actually processed: (\d+)`)

func (l workload) pgbench(t *testing.T, region *meshtest.Region) {
	args := strings.Fields(fmt.Sprintf(
		"--no-vacuum --file testdata/payment.sql --client 16 --time %.0f --rate %d -D region=%s -D keys_per_second=%d -D slow_per_thousand=%d -D slow_ms=%d",
		l.length.Seconds(), l.rate, region.Name, 3*l.rate, l.slowPerThousand, (lease + time.Second).Milliseconds()))
	out, err := exec.CommandContext(t.Context(), "pgbench", append(args, region.DB.URL(pgtest.App))...).CombinedOutput()
	// pgbench counts a deadlock's victim as failed, and still exits with 0.
	if err != nil || !strings.Contains(string(out), "number of failed transactions: 0 ") {
		t.Errorf("the application failed in %s: %v\n%s", region.Name, err, out)
		return
	}
	t.Logf("%s served %s requests", region.Name, processed.FindSubmatch(out)[1])
}

// killAtRandom sleeps to spread the faults, not to wait for anything.
func killAtRandom(m *meshtest.Mesh, length time.Duration) (kills int) {
	random := rand.New(rand.NewPCG(1, 2))
	upTo := func(limit time.Duration) time.Duration { return time.Duration(random.Int64N(int64(limit))) }
	for end := time.Now().Add(length); time.Now().Before(end); {
		time.Sleep(upTo(1500 * time.Millisecond))
		victims := random.Perm(len(m.Regions))[:1+random.IntN(2)]
		for _, i := range victims {
			m.Regions[i].Kill()
			kills++
		}
		time.Sleep(upTo(500 * time.Millisecond))
		for _, i := range victims {
			m.Regions[i].Start()
		}
	}
	return kills
}

//go:build long

package network

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	mathrand "math/rand/v2"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/certtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// company is the regions, their clients, and the books of what really ran.
type company struct {
	t   *testing.T
	app *requesttest.Application
	// open lists the regions that get traffic. A client read-locks it for one key.
	open    []*region
	traffic sync.RWMutex
	// cutOff may fail requests, and so may a retry of its keys.
	cutOff            atomic.Pointer[region]
	answered, excused atomic.Int64

	mu      sync.Mutex
	refunds []string
}

func (c *company) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path != "/undo" {
		c.app.ServeHTTP(w, r)
		return
	}
	var webhook struct {
		Data struct {
			Key   struct{ Key string }
			Loser struct {
				Row struct{ Response struct{ ID string } }
			}
		}
	}
	if err := json.NewDecoder(r.Body).Decode(&webhook); err != nil {
		c.t.Error(err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.refunds = append(c.refunds, webhook.Data.Key.Key+" "+webhook.Data.Loser.Row.Response.ID)
}

func (c *company) refunded() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return strings.Join(slices.Compact(slices.Clone(c.refunds)), ", ")
}

// send returns status 0 for a request that got no answer.
func send(r *region, path, key string) requesttest.Answer {
	response, err := r.client.Do(requesttest.Request{Path: path, Key: key}.Build(context.Background(), r))
	if err != nil {
		return requesttest.Answer{Body: err.Error()}
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return requesttest.Answer{Body: err.Error()}
	}
	return requesttest.Answer{Status: response.StatusCode, Header: response.Header, Body: string(body)}
}

// shop sends a new key and, on the quorum route, its retry to any region.
func (c *company) shop(random *mathrand.Rand) {
	c.traffic.RLock()
	defer c.traffic.RUnlock()
	pick := func() *region { return c.open[random.IntN(len(c.open))] }
	path, key, visits := "/transfer/", rand.Text(), []*region{pick(), pick()}
	if random.IntN(2) == 0 {
		path, visits = "/pay/", visits[:1]
	}
	cutOff := c.cutOff.Load()
	for _, r := range visits {
		switch answer := send(r, path, key); {
		case answer.Status == http.StatusCreated:
			c.answered.Add(1)
		case path == "/transfer/" && (slices.Contains(visits, cutOff) || slices.Contains(visits, c.cutOff.Load())):
			c.excused.Add(1)
		default:
			c.t.Errorf("%s: %s%s from %s gave %s in %s: %s", time.Now().Format(time.StampMilli), path, key, visits[0].name, answer.Summary(), r.name, answer.Body)
		}
	}
	if runs := c.app.Count(key); runs > 1 {
		c.t.Errorf("%s%s ran %d times", path, key, runs)
	}
}

func (c *company) sendTrafficTo(regions []*region) {
	c.traffic.Lock()
	defer c.traffic.Unlock()
	c.open = regions
}

// awaitTraffic gives each state of the mesh its share of the load.
func (c *company) awaitTraffic() {
	enough := c.answered.Load() + 40
	wait.For(c.t, "more answers", func() bool { return c.answered.Load() >= enough })
}

func TestAMeshLivesOnTwoHTTPSPortsLong(t *testing.T) {
	co := &company{t: t, app: requesttest.NewApplication()}
	wan, authority, secret := newRouter(t), certtest.New(t), strings.Repeat("1", 32)
	var four []*region
	for _, name := range []string{"a", "b", "c", "d"} {
		r := newRegion(t, name, wan, authority, co)
		r.write("secret", secret)
		r.write("accepted", secret)
		four = append(four, r)
	}
	three, a, b, c, d := four[:3], four[0], four[1], four[2], four[3]
	for _, r := range three {
		r.list(three)
		r.start()
	}
	awaitMesh(three)

	t.Log("Postgres and gossip listen, and no other region reaches them")
	_, postgresPort, _ := net.SplitHostPort(a.db.Server.Addr())
	for _, port := range []string{postgresPort, "7946"} {
		ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
		own, err := a.dial(ctx, "tcp", a.address+":"+port)
		must(t, err)
		must(t, own.Close())
		if _, err := b.dial(ctx, "tcp", a.address+":"+port); !os.IsTimeout(err) {
			t.Fatalf("port %s is not closed: %v", port, err)
		}
		cancel()
	}

	co.sendTrafficTo(three)
	ctx, stopLoad := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stopLoad()
	for seed := range uint64(8) {
		clients.Go(func() {
			random := mathrand.New(mathrand.NewPCG(seed, 0))
			for pace := time.Tick(500 * time.Millisecond); ctx.Err() == nil; <-pace {
				co.shop(random)
			}
		})
	}
	co.awaitTraffic()

	t.Log("b is drained and brought back")
	c.command("failover set --from b --to a --reason drill --yes", succeeded)
	requesttest.Equal(t, "who serves for b", send(b, "/transfer/", "drained").Header.Get("Idemesh-Region"), "a")
	co.awaitTraffic()
	c.command("failover clear --from b", succeeded)
	requesttest.Equal(t, "who serves for b", send(b, "/transfer/", "back").Header.Get("Idemesh-Region"), "b")

	t.Log("c is cut off")
	co.cutOff.Store(c)
	heal := wan.cut(c.address)
	requesttest.Equal(t, "a quorum key in c", send(c, "/transfer/", "once").Summary(), "503 no-majority")
	requesttest.Equal(t, "the same in a", send(a, "/transfer/", "once").Summary(), "201")
	requesttest.Equal(t, "the same in b", send(b, "/transfer/", "once").Status, http.StatusCreated)
	requesttest.Equal(t, "a payment in c", send(c, "/pay/", "twice").Summary(), "201")
	a.command("verify", "a and b agree", "c was not compared", "exit status 1")
	requesttest.Equal(t, "its retry in a", send(a, "/pay/", "twice").Summary(), "201")
	a.command("doctor", "Region b\n", c.agentURL()+" does not answer")
	a.command("keys show acme transfer once", "\nb ", "cannot be read: ask c for")
	wait.Equal(t, "the dashboard's fresh regions", "[{a true} {b true} {c false}]", func() string {
		var overview struct {
			Regions []struct {
				Name  string
				Fresh bool
			}
		}
		must(t, a.get("/dashboard/api/overview", &overview))
		return fmt.Sprint(overview.Regions)
	})
	co.awaitTraffic()
	requesttest.Equal(t, "the refunds during the cut", co.refunded(), "")
	heal()
	awaitMesh(three)
	co.cutOff.Store(nil)
	wait.Equal(t, "the refunds", "twice ch_1", co.refunded)
	requesttest.Equal(t, "the quorum key in c", send(c, "/transfer/", "once").Summary(), "201 replayed")
	requesttest.Equal(t, "its runs", co.app.Count("once"), 1)

	t.Log("d is added")
	d.list(four)
	d.start()
	for _, r := range three {
		r.list(four)
		r.reload()
		co.awaitTraffic()
	}
	awaitMesh(four)
	d.command("verify", succeeded)
	co.sendTrafficTo(four)
	requesttest.Contains(t, send(d, "/pay/", "twice").Body, "ch_2")

	t.Log("the secret is rotated")
	next := strings.Repeat("2", 32)
	for _, step := range [][2]string{{secret, next}, {next, secret}, {next, next}} {
		for _, r := range four {
			r.write("secret", step[0])
			r.write("accepted", step[1])
			r.reload()
			co.awaitTraffic()
		}
	}
	awaitMesh(four)

	t.Log("d is removed")
	co.sendTrafficTo(three)
	a.command("region remove d --yes", succeeded)
	d.stop()
	for _, r := range three {
		r.list(three)
		r.reload()
		co.awaitTraffic()
	}
	awaitMesh(three)

	stopLoad()
	clients.Wait()
	for _, r := range three {
		r.command("verify", succeeded)
		r.command("doctor", succeeded)
		r.command("status", "0 queued, 0 held, 0 dead")
	}
	requesttest.Equal(t, "the refunds", co.refunded(), "twice ch_1")
	t.Logf("%d requests were answered with 201, and %d failed for the cut", co.answered.Load(), co.excused.Load())
}

package main

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh"
)

const (
	// floodClients is more than one tenant may have waiting, so that the flood never waits for an answer.
	floodClients = 5000
	// slowPayments run for the whole flood, which is longer than their lease.
	slowPayments = 10
)

// overload has one tenant offer ten times what the gateway was just seen to serve, while another pays.
func (b *bench) overload(ctx context.Context) error {
	for _, consistency := range []string{config.ConsistencyLocal, config.ConsistencyQuorum} {
		if err := b.overloadRoute(ctx, consistency); err != nil {
			return fmt.Errorf("%s: %w", consistency, err)
		}
	}
	return nil
}

func (b *bench) overloadRoute(ctx context.Context, consistency string) (err error) {
	var ran sync.Map
	var twice atomic.Int64
	flooding, endFlood := context.WithCancel(ctx)
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		key := r.Header.Get("Idempotency-Key")
		if _, again := ran.LoadOrStore(key, true); again {
			twice.Add(1)
		} else if strings.HasPrefix(key, "slow") {
			<-flooding.Done()
		}
		w.WriteHeader(http.StatusCreated)
		_, _ = io.WriteString(w, `{"receipt": "`+strings.Repeat("x", 285)+`"}`)
	}))
	defer upstream.Close()
	defer endFlood()
	m, err := b.subject.newMesh(ctx, 2, "", direct, func(c *config.Config) {
		c.Gateway.Upstream, c.Gateway.Tenant.Header, c.Gateway.TrustedProxy = upstream.URL, "X-Tenant", true
		c.Gateway.Routes = []config.Route{{Match: "POST /payments", Scope: "payments", Mode: config.ModeEnforce, Consistency: consistency}}
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, m.Close()) }()
	if err := m.Start(ctx); err != nil {
		return err
	}
	a := m.Regions[0]
	quiet := front{upstream.URL, a.GatewayURL(), &http.Client{Transport: pooledTransport(), Timeout: time.Minute}}
	pay := func(ctx context.Context, key string) error {
		_, err := quiet.pay(ctx, quiet.gateway, key)
		return err
	}
	if err := quiet.until(ctx, quiet.gateway, "in_sync"); err != nil {
		return err
	}
	capacity, err := flatOut(ctx, 64, b.span/3, func(ctx context.Context) error { return pay(ctx, rand.Text()) })
	if err != nil {
		return err
	}

	var payments sync.WaitGroup
	var sent, succeeded atomic.Int64
	begin := func(key string) {
		sent.Add(1)
		payments.Go(func() {
			if pay(ctx, key) == nil {
				succeeded.Add(1)
			}
		})
	}
	for i := range slowPayments {
		begin(fmt.Sprint("slow", i))
	}
	payments.Go(func() {
		for ; flooding.Err() == nil; time.Sleep(20 * time.Millisecond) {
			begin(rand.Text())
		}
	})
	noisy := &flood{address: a.Config.Listen.Gateway, statuses: map[int]int{}}
	answered := noisy.send(ctx, 10*capacity, b.span*3/2)
	endFlood()
	recovery := lagsFor(ctx, m)
	payments.Wait()
	if err := answered(); err != nil {
		return err
	}
	doubts, err := value[int](ctx, a.DB, "SELECT (SELECT count(*) FROM idemesh.compensations) + (SELECT count(*) FROM idempotency_keys WHERE doubt IS NOT NULL)")
	if err != nil {
		return err
	}
	peak, err := megabytes(a.Process(), "VmHWM")
	if err != nil {
		return err
	}
	if len(noisy.refusals) == 0 {
		return fmt.Errorf("nothing was refused; the flood got %v", noisy.statuses)
	}

	fmt.Printf("\nOverload of a %s route that serves %.0f new keys a second; the flood got %v\n", consistency, capacity, noisy.statuses)
	b.atLeast("times that which was offered", float64(noisy.sent.Load())/(b.span*3/2).Seconds()/capacity, 9.5, 9.9)
	b.atMost("keys that ran twice or are in doubt", float64(int(twice.Load())+doubts), 0, 0)
	b.atMost("ms for a refusal, median", quantile(noisy.refusals, 0.5), 50, 10)
	b.atLeast(fmt.Sprintf("%% of another tenant's %d requests that succeeded", sent.Load()), 100*float64(succeeded.Load())/float64(sent.Load()), 99, 100)
	b.atMost("s until lag was within its SLO", recovery.Seconds(), 5, 2)
	b.atMost("MB of the agent's memory, at its peak", peak, 512, 384)
	return nil
}

// lagsFor returns how long it takes until every region's lag stays within its SLO for two seconds.
func lagsFor(ctx context.Context, m *localmesh.Mesh) (last time.Duration) {
	for began := time.Now(); time.Since(began) < min(last+2*time.Second, time.Minute); time.Sleep(100 * time.Millisecond) {
		for _, r := range m.Regions {
			metrics, _ := r.Get(ctx, "/metrics") // No answer counts as lag.
			_, series, _ := strings.Cut(string(metrics), "\nidemesh_replication_lag_seconds{")
			var labels string
			var lag float64
			if _, err := fmt.Sscan(series, &labels, &lag); err != nil || lag > r.Config.LagSLO.Seconds() {
				last = time.Since(began)
			}
		}
	}
	return last
}

// flood is one tenant that sends every key twice, and heeds no Retry-After. It writes
// to its sockets itself, since net/http's client would cost more than the gateway.
type flood struct {
	address string
	sent    atomic.Int64

	mu       sync.Mutex
	statuses map[int]int
	// refusals are in milliseconds.
	refusals []float64
}

// send returns once the last request is on its way. One that finds no free client is left out.
func (f *flood) send(ctx context.Context, perSecond float64, span time.Duration) (awaitAnswers func() error) {
	clients, ctx := errgroup.WithContext(ctx)
	due, started := make(chan int), 0
	for began, n := time.Now(), 0; time.Since(began) < span && ctx.Err() == nil; time.Sleep(time.Millisecond) {
		for ; float64(n) < time.Since(began).Seconds()*perSecond; n++ {
			select {
			case due <- n:
			default:
				if first := n; started < floodClients {
					started++
					clients.Go(func() error { return f.client(first, due) })
				}
			}
		}
	}
	close(due)
	return clients.Wait
}

func (f *flood) client(first int, due <-chan int) error {
	conn, err := net.Dial("tcp", f.address)
	if err != nil {
		return err
	}
	defer conn.Close()
	answers := bufio.NewReaderSize(conn, 1024)
	for n, more := first, true; more; n, more = <-due {
		f.sent.Add(1)
		began := time.Now()
		if _, err := fmt.Fprintf(conn, "POST /payments HTTP/1.1\r\nHost: shop\r\nX-Tenant: noisy\r\nIdempotency-Key: noisy%d\r\nContent-Length: 2\r\n\r\n{}", n/2); err != nil {
			return err
		}
		answer, err := http.ReadResponse(answers, nil)
		if err != nil {
			return err
		}
		if err := answer.Body.Close(); err != nil {
			return err
		}
		f.mu.Lock()
		f.statuses[answer.StatusCode]++
		if answer.StatusCode == http.StatusServiceUnavailable {
			f.refusals = append(f.refusals, milliseconds(time.Since(began)))
		}
		f.mu.Unlock()
	}
	return nil
}

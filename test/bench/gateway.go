package main

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"sync"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh"
	"github.com/idemesh/idemesh/internal/sandbox/loopback"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func pooledTransport() *http.Transport { return &http.Transport{MaxIdleConnsPerHost: 256} }

// serveBareProxy runs in a process of its own, as the gateway does.
func serveBareProxy(addresses string) error {
	listen, upstream, _ := strings.Cut(addresses, ",")
	target, err := url.Parse(upstream)
	if err != nil {
		return err
	}
	proxy := httputil.NewSingleHostReverseProxy(target)
	proxy.Transport = pooledTransport()
	return http.ListenAndServe(listen, proxy)
}

// front is an application with a gateway before it, in a mesh of two regions.
type front struct {
	upstream, gateway string
	client            *http.Client
}

func (b *bench) withFront(ctx context.Context, build contender, mode string, use func(front, *localmesh.Mesh) error) (err error) {
	answer := []byte(`{"receipt": "` + strings.Repeat("x", 285) + `"}`)
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(http.StatusCreated)
		_, _ = w.Write(answer)
	}))
	defer upstream.Close()
	m, err := build.newMesh(ctx, 2, "", direct, func(c *config.Config) {
		c.Gateway.Upstream, c.Gateway.Tenant.Header, c.Gateway.TrustedProxy = upstream.URL, "X-Tenant", true
		c.Gateway.Routes = []config.Route{{Match: "POST /payments", Scope: "payments", Mode: mode}}
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, m.Close()) }()
	if err := errors.Join(stockWAL(ctx, m.Regions[0].DB, m.Regions[1].DB), m.Start(ctx)); err != nil {
		return err
	}
	f := front{upstream.URL, m.Regions[0].GatewayURL(), &http.Client{Transport: pooledTransport()}}
	// Routing asks its peers until lag has been within the SLO for a while.
	if err := f.until(ctx, f.gateway, "in_sync"); err != nil {
		return err
	}
	// Opens the connections, which is slow once.
	if _, err := flatOut(ctx, 16, b.span/8, func(ctx context.Context) error {
		_, err := f.pay(ctx, f.gateway, rand.Text())
		return err
	}); err != nil {
		return err
	}
	if err := m.CatchUp(ctx); err != nil {
		return err
	}
	return use(f, m)
}

func (f front) until(ctx context.Context, base, route string) error {
	ctx, cancel := context.WithTimeout(ctx, wait.Patience)
	defer cancel()
	return wait.Until(ctx, func() error {
		header, err := f.pay(ctx, base, rand.Text())
		if err == nil && header.Get("Idemesh-Route") != route {
			return fmt.Errorf("routed as %s", header.Get("Idemesh-Route"))
		}
		return err
	})
}

func (f front) pay(ctx context.Context, base, key string) (http.Header, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, base+"/payments", strings.NewReader(`{"amount": 1200, "currency": "eur"}`))
	if err != nil {
		return nil, err
	}
	request.Header = http.Header{"Idempotency-Key": {key}, "X-Tenant": {"tenant"}, "Content-Type": {"application/json"}}
	response, err := f.client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if _, err = io.Copy(io.Discard, response.Body); err == nil && response.StatusCode != http.StatusCreated {
		err = fmt.Errorf("%s answered %s", base, response.Status)
	}
	return response.Header, err
}

func (b *bench) routeMode(ctx context.Context) error {
	const bareProxy = "httputil.ReverseProxy"
	rate := b.figure("Route mode, 16 clients", "requests/s")
	err := b.alternate(b.meshes(), func(c contender) error {
		return b.withFront(ctx, c, config.ModeRoute, func(f front, _ *localmesh.Mesh) error {
			address, err := loopback.ReservePort()
			if err != nil {
				return err
			}
			defer address.Release()
			proxy := exec.CommandContext(ctx, os.Args[0], "-bare-proxy", address.Addr()+","+f.upstream)
			if err := proxy.Start(); err != nil {
				return err
			}
			defer func() { _, _ = proxy.Process.Kill(), proxy.Wait() }()
			if err := f.until(ctx, "http://"+address.Addr(), ""); err != nil {
				return err
			}
			for name, base := range map[string]string{bareProxy: "http://" + address.Addr(), c.name: f.gateway} {
				perSecond, err := flatOut(ctx, 16, b.span/2, func(ctx context.Context) error {
					_, err := f.pay(ctx, base, rand.Text())
					return err
				})
				if err != nil {
					return err
				}
				rate.record(name, perSecond)
			}
			return nil
		})
	})
	if err != nil {
		return err
	}
	b.judgeBuilds("route mode, times the bare proxy's rate", atLeast(0.85, 0.95), rate.over(bareProxy))
	return nil
}

func (b *bench) enforceMode(ctx context.Context) error {
	const perSecond = 500
	median := b.figure("Added to first requests at 500 a second, median", "ms")
	first := b.figure("Added to first requests at 500 a second, p99", "ms")
	replay := b.figure("Added to replays at 500 a second, p99", "ms")
	err := b.alternate(b.meshes(), func(c contender) error {
		return b.withFront(ctx, c, config.ModeEnforce, func(f front, m *localmesh.Mesh) error {
			alone, err := f.timeAnswers(ctx, f.upstream, perSecond, b.span/4, false)
			if err != nil {
				return err
			}
			before := meshUsage(m)
			firsts, err := f.timeAnswers(ctx, f.gateway, perSecond, b.span, false)
			if err != nil {
				return err
			}
			used := meshUsage(m).since(before)
			median.record(c.name, quantile(firsts, 0.5)-quantile(alone, 0.5))
			first.record(c.name, quantile(firsts, 0.99)-quantile(alone, 0.99))
			used.print(float64(len(firsts)), "µs for a request")
			if err := m.CatchUp(ctx); err != nil {
				return err
			}
			replays, err := f.timeAnswers(ctx, f.gateway, perSecond, b.span/4, true)
			if err == nil {
				replay.record(c.name, quantile(replays, 0.99)-quantile(alone, 0.99))
			}
			return err
		})
	})
	if err != nil {
		return err
	}
	b.judgeBuilds("enforce, ms added to first requests at p99", atMost(15, 5), first.median)
	b.judgeBuilds("enforce, ms added to replays at p99", atMost(50, 5), replay.median)
	return nil
}

// timeAnswers returns the milliseconds that each request took. Every call sends the same keys in the same order.
func (f front) timeAnswers(ctx context.Context, base string, perSecond int, span time.Duration, replayed bool) (times []float64, err error) {
	var mu sync.Mutex
	err = atRate(ctx, perSecond, span, func(ctx context.Context, n int) error {
		start := time.Now()
		header, err := f.pay(ctx, base, fmt.Sprintf("%x", sha256.Sum224(fmt.Append(nil, n)))[:32])
		took := time.Since(start)
		if err == nil && (header.Get("Idempotent-Replayed") == "true") != replayed {
			err = fmt.Errorf("the header Idempotent-Replayed should be %t, but is %q", replayed, header.Get("Idempotent-Replayed"))
		}
		mu.Lock()
		defer mu.Unlock()
		times = append(times, milliseconds(took))
		return err
	})
	return times, err
}

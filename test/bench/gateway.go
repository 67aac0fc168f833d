package main

import (
	"context"
	"crypto/rand"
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

func (b *bench) withFront(ctx context.Context, mode string, use func(front) error) (err error) {
	answer := []byte(`{"receipt": "` + strings.Repeat("x", 285) + `"}`)
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(http.StatusCreated)
		_, _ = w.Write(answer)
	}))
	defer upstream.Close()
	m, err := b.newMesh(ctx, 2, "", direct, func(c *config.Config) {
		c.Gateway.Upstream, c.Gateway.Tenant.Header, c.Gateway.TrustedProxy = upstream.URL, "X-Tenant", true
		c.Gateway.Routes = []config.Route{{Match: "POST /payments", Scope: "payments", Mode: mode}}
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, m.Close()) }()
	if err := m.Start(ctx); err != nil {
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
	return use(f)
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
	const bare, gateway = "httputil.ReverseProxy", "gateway"
	rate := series{}
	err := b.withFront(ctx, config.ModeRoute, func(f front) error {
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
		bases := map[string]string{bare: "http://" + address.Addr(), gateway: f.gateway}
		if err := f.until(ctx, bases[bare], ""); err != nil {
			return err
		}
		return b.alternate([]string{bare, gateway}, func(variant string) error {
			perSecond, err := flatOut(ctx, 16, b.span/2, func(ctx context.Context) error {
				_, err := f.pay(ctx, bases[variant], rand.Text())
				return err
			})
			rate.add(variant, perSecond)
			return err
		})
	})
	if err != nil {
		return err
	}
	rate.print("Route mode, 16 clients", "requests/s", bare, gateway)
	b.atLeast("times the bare proxy's rate", rate.median(gateway)/rate.median(bare), 0.85, 0.95)
	return nil
}

func (b *bench) enforceMode(ctx context.Context) error {
	const alone, first, replay = "the application alone", "first requests", "replays"
	tail := series{}
	err := b.withFront(ctx, config.ModeEnforce, func(f front) error {
		for range b.rounds {
			prefix := rand.Text()
			for _, variant := range []string{alone, first, replay} {
				base := f.gateway
				if variant == alone {
					base = f.upstream
				}
				var mu sync.Mutex
				var times []float64
				err := atRate(ctx, 500, b.span*2/3, func(ctx context.Context, n int) error {
					start := time.Now()
					header, err := f.pay(ctx, base, fmt.Sprint(prefix, n))
					took := time.Since(start)
					if err == nil && (header.Get("Idempotent-Replayed") == "true") != (variant == replay) {
						err = fmt.Errorf("among %s, Idempotent-Replayed is %q", variant, header.Get("Idempotent-Replayed"))
					}
					mu.Lock()
					defer mu.Unlock()
					times = append(times, milliseconds(took))
					return err
				})
				if err != nil {
					return err
				}
				tail.add(variant, quantile(times, 0.99))
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	tail.print("Enforce mode at 500 requests a second, p99", "ms", alone, first, replay)
	b.atMost("ms added to replays", tail.median(replay)-tail.median(alone), 50, 5)
	b.atMost("ms added to first requests", tail.median(first)-tail.median(alone), 15, 5)
	return nil
}

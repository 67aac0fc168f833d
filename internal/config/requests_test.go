package config

import (
	"strings"
	"testing"
	"time"
)

func TestEnforcementSettingsAreChecked(t *testing.T) {
	route := func(r Route) func(*Config) {
		r.Match = "POST /pay"
		return func(c *Config) {
			c.Gateway = Gateway{Upstream: "http://127.0.0.1:3000", Tenant: Tenant{Single: true}, TrustedProxy: true, Routes: []Route{r}}
		}
	}
	for want, spoil := range map[string]func(*Config){
		"requests.replay_header":    func(c *Config) { c.Requests.ReplayHeader = "two words" },
		"requests.mismatch_status":  func(c *Config) { c.Requests.MismatchStatus = 200 },
		"requests.max_response":     func(c *Config) { c.Requests.MaxResponse = gigabyte },
		"requests.max_waiting":      func(c *Config) { c.Requests.MaxWaiting = 0 },
		"requests.max_memory":       func(c *Config) { c.Requests.MaxMemory = 0 },
		"requests.body_timeout":     func(c *Config) { c.Requests.BodyTimeout = 0 },
		"cache.redis":               func(c *Config) { c.Cache.Redis = "localhost:6379" },
		"housekeeping.orphan_after": func(c *Config) { c.Housekeeping.OrphanAfter = time.Second },
		"tracing.endpoint":          func(c *Config) { c.Tracing.Endpoint = "collector:4318" },
		"release_on lists 200":      route(Route{Mode: ModeEnforce, ReleaseOn: []int{200}}),
		"need mode enforce":         route(Route{Mode: ModeRoute, Rerun: true}),
	} {
		c := Default()
		c.Region, c.Secret, c.Regions["a"] = "a", strings.Repeat("s", minSecretLength), Region{Database: "postgres://idemesh@127.0.0.1/app"}
		spoil(c)
		if err := c.Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error about %s", err, want)
		}
	}
}

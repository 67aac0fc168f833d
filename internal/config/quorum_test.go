package config

import (
	"strings"
	"testing"
	"time"
)

func TestQuorumRoutesAreChecked(t *testing.T) {
	for want, spoil := range map[string]func(*Config){
		"":                        func(*Config) {},
		"must be local or quorum": func(c *Config) { c.Gateway.Routes[0].Consistency = "strong" },
		"give both one mode": func(c *Config) {
			c.Gateway.Routes[1] = Route{Match: "POST /note", Scope: "pay", Mode: ModeRoute, Consistency: ConsistencyQuorum, TTL: time.Hour}
		},
		"need mode enforce":         func(c *Config) { c.Gateway.Routes[1].Mode, c.Gateway.Routes[1].TTL = ModeRoute, time.Hour },
		"cannot have rerun":         func(c *Config) { c.Gateway.Routes[0].Rerun = true },
		"has the same scope":        func(c *Config) { c.Gateway.Routes[1].Scope = "pay" },
		`"POST /note" has the same`: func(c *Config) { c.Gateway.Routes[0].Scope = "POST /note" },
		"each its own scope":        func(c *Config) { c.Gateway.Routes[0].Scope, c.Gateway.Routes[1].Scope = "", "POST /pay" },
		"quorum.timeout":            func(c *Config) { c.Quorum.Timeout = 0 },
	} {
		c := Default()
		c.Region, c.Secret = "a", strings.Repeat("s", minSecretLength)
		c.Regions["a"] = Region{Database: "postgres://db.a.example/app"}
		c.Regions["b"] = Region{Database: "postgres://db.b.example/app", Agent: "https://agent.b.example"}
		c.Gateway = Gateway{Upstream: "http://127.0.0.1:3000", Tenant: Tenant{Single: true}, TrustedProxy: true, Routes: []Route{
			{Match: "POST /pay", Scope: "pay", Mode: ModeEnforce, Consistency: ConsistencyQuorum},
			{Match: "POST /note", Mode: ModeEnforce},
		}}
		spoil(c)
		if err := c.Validate(); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

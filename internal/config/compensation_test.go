package config

import (
	"cmp"
	"strings"
	"testing"
	"time"
)

func TestCompensationSettings(t *testing.T) {
	secret := "whsec_" + strings.Repeat("abcd", 8)
	for want, change := range map[string]func(*Compensation){
		"":                           func(c *Compensation) { c.DeliverHeld = []string{"in_doubt", "taken_over"} },
		"deliver_held[0] must be":    func(c *Compensation) { c.DeliverHeld = []string{"duplicate"} },
		"retention must be":          func(c *Compensation) { c.Retention = -1 },
		"has a secret but no url":    func(c *Compensation) { c.Webhook.URL = "" },
		"url must be an http":        func(c *Compensation) { c.Webhook.URL = "billing.example/undo?abcd" },
		".secret must be 24 bytes":   func(c *Compensation) { c.Webhook.Secret = "abcd" },
		"previous_secret must be 24": func(c *Compensation) { c.Webhook.PreviousSecret = secret + "!" },
		"timeout must be":            func(c *Compensation) { c.Webhook.Timeout = 0 },
		"give_up_after must be":      func(c *Compensation) { c.Webhook.GiveUpAfter = 0 },
		"concurrency must be":        func(c *Compensation) { c.Webhook.Concurrency = 0 },
	} {
		c := defaultCompensation
		c.Webhook.URL, c.Webhook.Secret = "https://billing.example/undo", secret
		change(&c)
		if err := c.validate(); (err == nil) != (want == "") || err != nil && (!strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "abcd")) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestProviderSettings(t *testing.T) {
	for want, change := range map[string]func(*Config){
		"":                             func(c *Config) { c.Compensation.Provider.ReconcileEvery = 0 },
		"needs table.effect":           func(c *Config) { c.Table.Effect = "" },
		"deliver_held sends items":     func(c *Config) { c.Compensation.DeliverHeld = []string{"in_doubt"} },
		"provider has no url":          func(c *Config) { c.Compensation.Provider.URL = "" },
		"provider.url must be an http": func(c *Config) { c.Compensation.Provider.URL = "billing.example/effects?abcd" },
		"provider.secret must be 24":   func(c *Config) { c.Compensation.Provider.Secret = "" },
		"provider.previous_secret":     func(c *Config) { c.Compensation.Provider.PreviousSecret = "abcd" },
		"settle_after must be from 1s": func(c *Config) { c.Compensation.Provider.SettleAfter = 0 },
		"to 24h":                       func(c *Config) { c.Compensation.Provider.SettleAfter = 25 * time.Hour },
		"reconcile_every must be":      func(c *Config) { c.Compensation.Provider.ReconcileEvery = -time.Hour },
	} {
		c := Config{Compensation: defaultCompensation}
		c.Table.Effect, c.Compensation.Provider.URL, c.Compensation.Provider.Secret = "response.id", "https://billing.example/effects", strings.Repeat("abcd", 8)
		change(&c)
		if err := cmp.Or(c.Compensation.validate(), c.checkProvider()); (err == nil) != (want == "") || err != nil && (!strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "abcd")) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

package config

import (
	"strings"
	"testing"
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

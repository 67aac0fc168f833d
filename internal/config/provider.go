package config

import (
	"errors"
	"slices"
	"time"

	"github.com/idemesh/idemesh/internal/keytable"
)

// Provider is the endpoint that lists effects. Without a URL there is none.
type Provider struct {
	URL            string `yaml:"url"`
	Secret         string `yaml:"secret"`
	PreviousSecret string `yaml:"previous_secret"`
	// SettleAfter is how long after a run's last sign of life its effect can still appear.
	SettleAfter time.Duration `yaml:"settle_after"`
	// ReconcileEvery is zero for never.
	ReconcileEvery time.Duration `yaml:"reconcile_every"`
	// FreeKeys frees an enforced key that had no effect.
	FreeKeys bool `yaml:"free_keys"`
}

// Keys returns the signing keys.
func (p *Provider) Keys() ([][]byte, error) {
	return signingKeys("provider", p.Secret, p.PreviousSecret)
}

// Remember is how long a key is kept past its end, so that its effects are not taken for those of its next use.
func (p *Provider) Remember() time.Duration {
	if p.URL == "" {
		return 0
	}
	return 2 * p.SettleAfter
}

func (p *Provider) validate() error {
	const week = 7 * 24 * time.Hour
	switch {
	case p.URL == "" && (p.Secret != "" || p.FreeKeys):
		return errors.New("compensation.provider has no url: add one, such as https://billing.example/effects")
	case p.URL == "":
		return nil
	case !isHTTP(p.URL):
		return errors.New("compensation.provider.url must be an http or https URL, such as https://billing.example/effects")
	case p.SettleAfter < time.Second || p.SettleAfter > week/7:
		return errors.New("compensation.provider.settle_after must be from 1s to 24h, such as 5m")
	case p.ReconcileEvery != 0 && p.ReconcileEvery < time.Second || p.ReconcileEvery > week:
		return errors.New("compensation.provider.reconcile_every must be from 1s to 168h, or 0 for never")
	}
	_, err := p.Keys()
	return err
}

func (c *Config) checkProvider() error {
	if c.Compensation.Provider.URL != "" && !slices.ContainsFunc(c.Mappings(), func(m keytable.Mapping) bool { return m.Effect != "" }) {
		return errors.New("compensation.provider needs table.effect, which names the effect that stands; set it, and run `idemesh migrate`")
	}
	return nil
}

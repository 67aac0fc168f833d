package config

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/idemesh/idemesh/crdt"
)

// Compensation is the `compensation` section.
type Compensation struct {
	Webhook  Webhook  `yaml:"webhook"`
	Provider Provider `yaml:"provider"`
	// Observe holds every item, for a trial.
	Observe bool `yaml:"observe"`
	// DeliverHeld names the held items that go out without a person.
	DeliverHeld []string `yaml:"deliver_held"`
	// Retention is how long finished items and conflicts are kept. Zero is for ever.
	Retention time.Duration `yaml:"retention"`
}

// Webhook is the receiver of compensations. Without a URL there is none.
type Webhook struct {
	URL    string `yaml:"url"`
	Secret string `yaml:"secret"`
	// PreviousSecret adds a second signature while the receiver changes its secret.
	PreviousSecret string        `yaml:"previous_secret"`
	Timeout        time.Duration `yaml:"timeout"`
	GiveUpAfter    time.Duration `yaml:"give_up_after"`
	Concurrency    int           `yaml:"concurrency"`
}

var defaultCompensation = Compensation{
	Webhook:   Webhook{Timeout: 15 * time.Second, GiveUpAfter: 72 * time.Hour, Concurrency: 8},
	Provider:  Provider{SettleAfter: 5 * time.Minute, ReconcileEvery: time.Hour},
	Retention: 90 * 24 * time.Hour,
}

// heldNames are two kinds, and each reason for which a duplicate is held.
var heldNames = []string{
	string(crdt.PayloadMismatch), string(crdt.InDoubt),
	string(crdt.MoreThanTwo), string(crdt.BeforeAdoption), string(crdt.TakenOver), string(crdt.ErrorStatus),
	string(crdt.WinnerDeleted), string(crdt.LoserEndedFirst), string(crdt.EffectMissing), string(crdt.Relocked),
	string(crdt.UnseenWrite), string(crdt.OrderUnknown),
}

func (c *Compensation) validate() error {
	if c.Retention < 0 {
		return errors.New("compensation.retention must be a duration such as 2160h, or 0 for ever")
	}
	for i, name := range c.DeliverHeld {
		if !slices.Contains(heldNames, name) {
			return fmt.Errorf("compensation.deliver_held[%d] must be one of %s", i, strings.Join(heldNames, ", "))
		}
	}
	if c.Provider.URL != "" && len(c.DeliverHeld) > 0 {
		return errors.New("compensation.deliver_held sends items without proof, and the provider settles them; remove it")
	}
	return cmp.Or(c.Webhook.validate(), c.Provider.validate())
}

func (w *Webhook) validate() error {
	const maxConcurrency = 256
	switch {
	case w.URL == "" && w.Secret != "":
		return errors.New("compensation.webhook has a secret but no url: add one, such as https://billing.example/undo")
	case w.URL == "":
		return nil
	case !isHTTP(w.URL):
		return errors.New("compensation.webhook.url must be an http or https URL, such as https://billing.example/undo")
	case w.Timeout <= 0 || w.Timeout > time.Hour:
		return errors.New("compensation.webhook.timeout must be above zero and at most 1h, such as 15s")
	case w.GiveUpAfter <= 0:
		return errors.New("compensation.webhook.give_up_after must be above zero, such as 72h")
	case w.Concurrency < 1 || w.Concurrency > maxConcurrency:
		return fmt.Errorf("compensation.webhook.concurrency must be from 1 to %d", maxConcurrency)
	}
	_, err := w.Keys()
	return err
}

// Keys returns the signing keys.
func (w *Webhook) Keys() ([][]byte, error) { return signingKeys("webhook", w.Secret, w.PreviousSecret) }

// signingKeys reads secrets as receivers' libraries do: as base64, after an optional whsec_.
func signingKeys(section, secret, previous string) (keys [][]byte, err error) {
	const minKeyBytes = 24
	settings := [][2]string{{"secret", secret}}
	if previous != "" {
		settings = append(settings, [2]string{"previous_secret", previous})
	}
	for _, setting := range settings {
		key, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(strings.TrimSpace(setting[1]), "whsec_"))
		if err != nil || len(key) < minKeyBytes {
			return nil, fmt.Errorf("compensation.%s.%s must be %d bytes or more in base64; make one with: echo whsec_$(openssl rand -base64 32)", section, setting[0], minKeyBytes)
		}
		keys = append(keys, key)
	}
	return keys, nil
}

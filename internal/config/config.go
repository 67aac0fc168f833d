// Package config reads and checks the agent's configuration file.
//
// Each section has a validate method. An error that starts with a setting's
// path, such as "regions.eu.database", gets that setting's line from Load.
// Errors never quote a value that may be a secret.
package config

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/idemesh/idemesh/internal/keytable"
)

// Config is the whole file.
type Config struct {
	Region          string                      `yaml:"region"`
	Secret          string                      `yaml:"secret"`
	AcceptedSecrets []string                    `yaml:"accepted_secrets"`
	AdminToken      string                      `yaml:"admin_token"`
	Operators       []Operator                  `yaml:"operators"`
	LagSLO          time.Duration               `yaml:"lag_slo"`
	Lease           time.Duration               `yaml:"lease"`
	OnUnreachable   string                      `yaml:"on_unreachable"`
	Listen          Listen                      `yaml:"listen"`
	TLS             TLS                         `yaml:"tls"`
	Regions         map[string]Region           `yaml:"regions"`
	Table           keytable.Mapping            `yaml:"table,omitempty"`
	Tables          map[string]keytable.Mapping `yaml:"tables,omitempty"`
	Routing         Routing                     `yaml:"routing"`
	Gateway         Gateway                     `yaml:"gateway"`
	Requests        Requests                    `yaml:"requests"`
	Cache           Cache                       `yaml:"cache"`
	Housekeeping    Housekeeping                `yaml:"housekeeping"`
	Tracing         Tracing                     `yaml:"tracing"`
	Replication     Replication                 `yaml:"replication"`
	Quorum          Quorum                      `yaml:"quorum"`
	Compensation    Compensation                `yaml:"compensation"`
}

// The values of on_unreachable.
const (
	Serve  = "serve"
	Refuse = "refuse"
)

// Default returns the settings of an empty file. Region, Secret and Regions
// have no default.
func Default() *Config {
	return &Config{
		LagSLO:        time.Second,
		Lease:         10 * time.Second,
		OnUnreachable: Serve,
		Listen:        Listen{Agent: "127.0.0.1:7070", Gossip: "127.0.0.1:7946", Gateway: "127.0.0.1:8080"},
		Regions:       map[string]Region{},
		Routing:       defaultRouting,
		Requests:      defaultRequests,
		Cache:         Cache{TTL: 5 * time.Minute},
		Housekeeping:  defaultHousekeeping,
		Tracing:       Tracing{Sample: 1},
		Replication:   Replication{MaxRetainedWAL: 10 * gigabyte, VerifyEvery: DefaultVerifyEvery},
		Quorum:        Quorum{Timeout: 3 * time.Second},
		Compensation:  defaultCompensation,
	}
}

// Local returns this region's entry in Regions.
func (c *Config) Local() Region { return c.Regions[c.Region] }

// Peers returns the names of the other regions, sorted.
func (c *Config) Peers() []string {
	return slices.DeleteFunc(c.RegionNames(), func(name string) bool { return name == c.Region })
}

// LocalFirst returns the names of all regions: this one, then its peers.
func (c *Config) LocalFirst() []string { return append([]string{c.Region}, c.Peers()...) }

// RegionNames returns the names of all regions, sorted.
func (c *Config) RegionNames() []string { return slices.Sorted(maps.Keys(c.Regions)) }

// Validate returns the first problem. Load calls it.
func (c *Config) Validate() error {
	for _, validate := range []func() error{
		c.validateRegions,
		c.Listen.validate,
		c.validateCredentials,
		c.validateOperators,
		c.validateTLS,
		c.validateTiming,
		c.validateTables,
		c.Routing.validate,
		c.Gateway.validate,
		c.Requests.validate,
		c.Cache.validate,
		c.validateHousekeeping,
		c.Tracing.validate,
		c.Replication.validate,
		c.validateQuorum,
		c.Compensation.validate,
		c.checkProvider,
	} {
		if err := validate(); err != nil {
			return err
		}
	}
	return nil
}

func (c *Config) validateTiming() error {
	switch {
	case c.LagSLO < 0:
		return errors.New("lag_slo must not be negative: use 1s, say, or 0s to ask the peers about every key")
	case c.Lease <= 0:
		return errors.New("lease must be above zero: set it above your slowest handler, such as 10s")
	case c.OnUnreachable != Serve && c.OnUnreachable != Refuse:
		return errors.New("on_unreachable must be serve or refuse")
	}
	return nil
}

package config

import (
	"errors"
	"fmt"
	"time"
)

// Quorum is the `quorum` section.
type Quorum struct {
	// Timeout is how long a request waits for a region's vote.
	Timeout time.Duration `yaml:"timeout"`
}

// The values of a route's consistency.
const (
	ConsistencyLocal  = "local"
	ConsistencyQuorum = "quorum"
)

func (c *Config) validateQuorum() error {
	if c.Quorum.Timeout <= 0 {
		return errors.New("quorum.timeout must be above zero, such as 3s")
	}
	for i, route := range c.Gateway.Routes {
		if err := c.validateConsistency(route); err != nil {
			return fmt.Errorf("gateway.routes[%d].consistency: %w", i, err)
		}
	}
	return nil
}

func (c *Config) validateConsistency(route Route) error {
	switch {
	case route.Consistency == "" || route.Consistency == ConsistencyLocal:
		return nil
	case route.Consistency != ConsistencyQuorum:
		return errors.New("must be local or quorum")
	}
	for _, other := range c.Gateway.Routes {
		switch {
		case other.KeyScope() != route.KeyScope() || c.Label(other.Table) != c.Label(route.Table):
		case other.Consistency != ConsistencyQuorum:
			return fmt.Errorf("%q has the same scope and would run its keys without a vote: give both quorum, or each its own scope", other.Match)
		case other.Mode != route.Mode:
			return fmt.Errorf("%q has the same scope and another mode: give both one mode, or each its own scope", other.Match)
		}
	}
	return nil
}

package config

import (
	"errors"
	"time"
)

// Routing is the `routing` section.
type Routing struct {
	// LookupTimeout is how long a request waits to hear whether a region has its key.
	LookupTimeout time.Duration `yaml:"lookup_timeout"`
	// ForwardTimeout is how long a forwarded request waits for its answer to begin.
	ForwardTimeout time.Duration `yaml:"forward_timeout"`
	// RecoverAfter is how long lag must stay within the SLO before lookups stop.
	RecoverAfter time.Duration `yaml:"recover_after"`
}

var defaultRouting = Routing{LookupTimeout: time.Second, ForwardTimeout: time.Minute, RecoverAfter: 5 * time.Second}

func (r *Routing) validate() error {
	switch {
	case r.LookupTimeout <= 0:
		return errors.New("routing.lookup_timeout must be above zero: allow three round trips to the farthest region, such as 1s")
	case r.ForwardTimeout <= 0:
		return errors.New("routing.forward_timeout must be above zero: set it above your slowest handler, such as 1m")
	case r.RecoverAfter < 0:
		return errors.New("routing.recover_after must not be negative")
	}
	return nil
}

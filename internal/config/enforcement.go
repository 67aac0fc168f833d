package config

import (
	"errors"
	"fmt"
	"time"
)

// DefaultTimeout is when an enforced request counts as hung.
const DefaultTimeout = time.Minute

// DefaultTTL is how long a key is kept if neither its route nor table.ttl says.
const DefaultTTL = 24 * time.Hour

// Enforcement is the part of a route that applies where idemesh keeps the rows.
// Zero values stand for the defaults.
type Enforcement struct {
	TTL, Timeout time.Duration
	Rerun        bool
	ReleaseOn    []int
	Quorum       bool
}

// Enforcement returns the route's settings for enforce mode.
func (r Route) Enforcement() Enforcement {
	return Enforcement{TTL: r.TTL, Timeout: r.Timeout, Rerun: r.Rerun, ReleaseOn: r.ReleaseOn, Quorum: r.Consistency == ConsistencyQuorum}
}

// Validate returns the first problem.
func (e Enforcement) Validate() error {
	if e.TTL < 0 || e.Timeout < 0 {
		return errors.New("ttl and timeout must be above zero")
	}
	if e.Quorum && e.Rerun {
		return errors.New("a quorum route never runs a key twice, so it cannot have rerun: remove one of the two")
	}
	for _, status := range e.ReleaseOn {
		if status < 400 || status > 599 {
			return fmt.Errorf("release_on lists %d: only a status from 400 to 599 can mean that nothing ran", status)
		}
	}
	return nil
}

func (r Route) validateEnforcement() error {
	if r.Mode != ModeEnforce && (r.TTL != 0 && r.Consistency != ConsistencyQuorum || r.Rerun || len(r.ReleaseOn) > 0) {
		return errors.New("ttl, rerun and release_on need mode enforce; with consistency quorum, mode route takes a ttl too")
	}
	return r.Enforcement().Validate()
}

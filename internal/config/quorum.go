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

func (q *Quorum) validate() error {
	if q.Timeout <= 0 {
		return errors.New("quorum.timeout must be above zero, such as 3s")
	}
	return nil
}

// CheckQuorum returns an error unless every region can be asked for its vote.
func (c *Config) CheckQuorum() error {
	for _, region := range c.Peers() {
		if c.Regions[region].Agent == "" {
			return fmt.Errorf("regions.%s has no agent, which quorum routes need: add its URL, such as https://agent.example:7070", region)
		}
	}
	return nil
}

package config

import (
	"errors"
	"fmt"
	"time"
)

// Housekeeping is the `housekeeping` section.
type Housekeeping struct {
	// Enabled is by default true for a table that idemesh created.
	Enabled     *bool         `yaml:"enabled"`
	Every       time.Duration `yaml:"every"`
	OrphanAfter time.Duration `yaml:"orphan_after"`
	Orphans     string        `yaml:"orphans"`
}

// The values of housekeeping.orphans.
const (
	OrphansFail   = "fail"
	OrphansDelete = "delete"
	OrphansKeep   = "keep"
)

// An orphan may have had its effect, and an application may run a failed or deleted key again.
var defaultHousekeeping = Housekeeping{Every: time.Minute, Orphans: OrphansKeep}

// OrphanAge is how long a pending row may go unwritten before housekeeping ends it.
func (c *Config) OrphanAge() time.Duration {
	if c.Housekeeping.OrphanAfter > 0 {
		return c.Housekeeping.OrphanAfter
	}
	return max(time.Hour, 2*c.Lease)
}

func (c *Config) validateHousekeeping() error {
	switch h := c.Housekeeping; {
	case h.Every <= 0:
		return errors.New("housekeeping.every must be above zero, such as 1m")
	case h.Orphans != OrphansFail && h.Orphans != OrphansDelete && h.Orphans != OrphansKeep:
		return errors.New("housekeeping.orphans must be fail, delete or keep")
	case h.OrphanAfter != 0 && h.OrphanAfter < c.Lease:
		return fmt.Errorf("housekeeping.orphan_after must be at least the lease of %v, or running handlers would lose their rows", c.Lease)
	}
	return nil
}

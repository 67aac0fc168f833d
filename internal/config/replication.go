package config

import (
	"errors"
	"time"
)

// DefaultVerifyEvery is the one value of VerifyEvery that grows with the table.
const DefaultVerifyEvery = 10 * time.Minute

// Replication is the `replication` section.
type Replication struct {
	// MaxRetainedWAL is how much WAL the region's slot may hold back while capture is stuck. Zero is no limit.
	MaxRetainedWAL Bytes `yaml:"max_retained_wal"`
	// VerifyEvery is the time between comparisons with each peer. Zero is never.
	VerifyEvery time.Duration `yaml:"verify_every"`
}

func (r *Replication) validate() error {
	if r.VerifyEvery < 0 {
		return errors.New("replication.verify_every must be a duration such as 10m, or 0 for never")
	}
	return nil
}

package config

import (
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"
)

// Requests is the `requests` section, which the gateway's enforce mode and the middleware share.
type Requests struct {
	ReplayHeader   string `yaml:"replay_header"`
	MismatchStatus int    `yaml:"mismatch_status"`
	InFlightStatus int    `yaml:"in_flight_status"`
	// Wait is how long a duplicate waits for the first request's answer.
	Wait        time.Duration `yaml:"wait"`
	MaxBody     Bytes         `yaml:"max_body"`
	MaxResponse Bytes         `yaml:"max_response"`
	// StatusPath is where the gateway tells a client its key's status.
	StatusPath string `yaml:"status_path"`
}

// Cache is the `cache` section. It is off without Redis.
type Cache struct {
	Redis string        `yaml:"redis"`
	TTL   time.Duration `yaml:"ttl"`
}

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

// Tracing is the `tracing` section. It is off without an endpoint.
type Tracing struct {
	Endpoint string  `yaml:"endpoint"`
	Sample   float64 `yaml:"sample"`
}

// maxStored keeps a row, printed as hex, well below the 1 GB that Postgres allows.
const maxStored Bytes = 64 << 20

var (
	defaultRequests = Requests{
		ReplayHeader: "Idempotent-Replayed", MismatchStatus: 422, InFlightStatus: 409,
		Wait: 2 * time.Second, MaxBody: 1 << 20, MaxResponse: 1 << 20, StatusPath: "/_idemesh/key",
	}
	defaultHousekeeping = Housekeeping{Every: time.Minute, Orphans: OrphansFail}
)

// OrphanAge is how long a pending row may go unwritten before housekeeping ends it.
func (c *Config) OrphanAge() time.Duration {
	if c.Housekeeping.OrphanAfter > 0 {
		return c.Housekeeping.OrphanAfter
	}
	return max(time.Hour, 2*c.Lease)
}

func (r *Requests) validate() error {
	switch {
	case !httpguts.ValidHeaderFieldName(r.ReplayHeader):
		return errors.New("requests.replay_header must be a header name, such as Idempotent-Replayed")
	case r.MismatchStatus < 400 || r.MismatchStatus > 599:
		return errors.New("requests.mismatch_status must be from 400 to 599, such as 422")
	case r.InFlightStatus < 400 || r.InFlightStatus > 599:
		return errors.New("requests.in_flight_status must be from 400 to 599, such as 409")
	case r.Wait < 0:
		return errors.New("requests.wait must not be negative: use 2s, say, or 0s to refuse a duplicate at once")
	case r.MaxBody <= 0 || r.MaxBody > gigabyte:
		return errors.New("requests.max_body must be above zero and at most 1GB")
	case r.MaxResponse <= 0 || r.MaxResponse > maxStored:
		return fmt.Errorf("requests.max_response must be above zero and at most %v", maxStored)
	case r.StatusPath != "" && !strings.HasPrefix(r.StatusPath, "/"):
		return errors.New(`requests.status_path must start with "/", or be "" for none`)
	}
	return nil
}

func (c *Cache) validate() error {
	if u, err := url.Parse(c.Redis); c.Redis != "" && (err != nil || u.Scheme != "redis" && u.Scheme != "rediss" && u.Scheme != "unix") {
		return errors.New("cache.redis must be a URL such as redis://127.0.0.1:6379/0")
	}
	if c.TTL < time.Second {
		return errors.New("cache.ttl must be 1s or more, such as 5m")
	}
	return nil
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

func (t *Tracing) validate() error {
	if u, err := url.Parse(t.Endpoint); t.Endpoint != "" && (err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https") {
		return errors.New("tracing.endpoint must be the URL of an OTLP/HTTP collector, such as http://127.0.0.1:4318")
	}
	if !(t.Sample >= 0 && t.Sample <= 1) {
		return errors.New("tracing.sample must be from 0 to 1")
	}
	return nil
}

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
	if r.Mode != ModeEnforce && (r.TTL != 0 || r.Timeout != 0 || r.Rerun || len(r.ReleaseOn) > 0) {
		return errors.New("ttl, timeout, rerun and release_on need mode enforce")
	}
	return r.Enforcement().Validate()
}

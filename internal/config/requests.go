package config

import (
	"errors"
	"fmt"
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
	// MaxWaiting, MaxMemory and BodyTimeout are the limits of package admission.
	MaxWaiting  int           `yaml:"max_waiting"`
	MaxMemory   Bytes         `yaml:"max_memory"`
	BodyTimeout time.Duration `yaml:"body_timeout"`
	// UnstoredHeaders go to the first caller only.
	UnstoredHeaders []string `yaml:"unstored_headers"`
	// StatusPath is where the gateway tells a client its key's status.
	StatusPath string `yaml:"status_path"`
}

// maxStored keeps a row, printed as hex, well below the 1 GB that Postgres allows.
const maxStored Bytes = 64 << 20

var defaultRequests = Requests{
	ReplayHeader: "Idempotent-Replayed", MismatchStatus: 422, InFlightStatus: 409,
	Wait: 2 * time.Second, MaxBody: 1 << 20, MaxResponse: 1 << 20, StatusPath: "/_idemesh/key",
	MaxWaiting: 4096, MaxMemory: 256 << 20, BodyTimeout: 30 * time.Second,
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
	case r.MaxWaiting < 32:
		return errors.New("requests.max_waiting must be at least 32, such as 4096")
	case r.MaxMemory <= 0:
		return errors.New("requests.max_memory must be above zero, such as 256MB")
	case r.BodyTimeout <= 0 || r.BodyTimeout > 24*time.Hour:
		return errors.New("requests.body_timeout must be above zero and at most 24h, such as 30s")
	case r.StatusPath != "" && !strings.HasPrefix(r.StatusPath, "/"):
		return errors.New(`requests.status_path must start with "/", or be "" for none`)
	}
	for _, name := range r.UnstoredHeaders {
		if !httpguts.ValidHeaderFieldName(name) || strings.EqualFold(name, "Content-Encoding") {
			return fmt.Errorf("requests.unstored_headers lists %q: each must be a header name, and a replay needs Content-Encoding", name)
		}
	}
	return nil
}

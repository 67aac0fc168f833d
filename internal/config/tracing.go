package config

import "errors"

// Tracing is the `tracing` section. It is off without an endpoint.
type Tracing struct {
	Endpoint string  `yaml:"endpoint"`
	Sample   float64 `yaml:"sample"`
}

func (t *Tracing) validate() error {
	if t.Endpoint != "" && !isHTTP(t.Endpoint) {
		return errors.New("tracing.endpoint must be the URL of an OTLP/HTTP collector, such as http://127.0.0.1:4318")
	}
	if !(t.Sample >= 0 && t.Sample <= 1) {
		return errors.New("tracing.sample must be from 0 to 1")
	}
	return nil
}

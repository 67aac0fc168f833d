package peer

import "github.com/idemesh/idemesh/internal/config"

// FromConfig returns the node of the configuration's region.
func FromConfig(cfg *config.Config) (*Node, error) {
	trust, err := cfg.TLS.Client()
	if err != nil {
		return nil, err
	}
	agents := map[string]string{}
	for name, region := range cfg.Regions {
		agents[name] = region.Agent
	}
	return New(Options{Region: cfg.Region, Secrets: cfg.Secrets(), Agents: agents, TLS: trust}), nil
}

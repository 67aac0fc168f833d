// Package keys frees one key in every region, for operators. It talks to the
// regions' databases, and needs no agent.
package keys

import (
	"context"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/request/keyhistory"
)

// Survey is a key's history, and what has been released of it. It must be closed.
type Survey struct {
	*keyhistory.History
	Regions []*Region `json:"regions"`

	lease time.Duration
}

// Region is one region's part of a Survey.
type Region struct {
	*keyhistory.Region
	// Released is set once Release has removed the region's row or grants.
	Released bool `json:"released,omitempty"`
}

// Look reads a key, as history.Read does.
func Look(ctx context.Context, cfg *config.Config, parts []string) (*Survey, error) {
	h, err := keyhistory.Read(ctx, cfg, parts)
	if err != nil {
		return nil, err
	}
	s := &Survey{History: h, lease: cfg.Lease}
	for _, region := range h.Regions {
		s.Regions = append(s.Regions, &Region{Region: region})
	}
	return s, nil
}

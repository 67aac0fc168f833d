package keys

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/idemesh/idemesh/internal/mesh/quorum"
	"github.com/idemesh/idemesh/internal/request/keyhistory"
)

// hasFreshGrant reports a bid so young that its row may not be written yet.
func (r *Region) hasFreshGrant(lease time.Duration) bool {
	return slices.ContainsFunc(r.Grants, func(g quorum.Grant) bool { return g.StartedAt.Add(lease).UnixMicro() > r.Now })
}

// freeGrants frees, in every region that answered, the grants that any of them
// showed. Their agents tell the others.
func (s *Survey) freeGrants(ctx context.Context) error {
	var grants []quorum.Grant
	for _, region := range s.Regions {
		grants = append(grants, region.Grants...)
	}
	ctx, cancel := context.WithTimeout(ctx, keyhistory.RegionTimeout)
	defer cancel()
	for _, region := range s.Regions {
		if region.Error != "" {
			continue
		}
		if err := quorum.Free(ctx, region.Pool, s.Key, grants); err != nil {
			return fmt.Errorf("free the key's quorum grants in %s: %w", region.Name, err)
		}
		region.Released = region.Released || len(region.Grants) > 0
	}
	return nil
}

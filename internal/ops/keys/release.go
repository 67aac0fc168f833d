package keys

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
	"github.com/idemesh/idemesh/internal/request/keyhistory"
)

var errChanged = errors.New("its row has just changed; look at it with `idemesh keys show`, and try again")

// Release deletes the key's unfinished row and frees its grants in every region, so that a retry runs.
// A completed key keeps its result: if a run is in doubt, the application's writes only count again.
// force goes ahead although a region is silent or a handler still renews its lease.
func (s *Survey) Release(ctx context.Context, force bool) error {
	completed := slices.IndexFunc(s.Regions, (*Region).showsResult)
	if completed >= 0 && !slices.ContainsFunc(s.Regions, (*Region).protects) {
		return fmt.Errorf("nothing was released: the key is completed in %s, and a retry would run it a second time", s.Regions[completed].Name)
	}
	for _, region := range s.Regions {
		if err := s.objection(region); err != nil && !force {
			return fmt.Errorf("nothing was released: %w", err)
		}
	}
	answered := slices.DeleteFunc(slices.Clone(s.Regions), func(r *Region) bool { return r.Error != "" })
	if completed >= 0 {
		return s.endProtection(ctx, answered)
	}
	// The origin goes first: if its handler has just answered, the copies must stay.
	origins := slices.DeleteFunc(slices.Clone(answered), func(r *Region) bool { return !r.showsOwn() })
	copies := slices.DeleteFunc(slices.Clone(answered), (*Region).showsOwn)
	for _, region := range slices.Concat(origins, copies) {
		if err := s.remove(ctx, region, force); err != nil {
			return fmt.Errorf("release the key in %s: %w", region.Name, err)
		}
	}
	return s.freeGrants(ctx, answered)
}

func (r *Region) showsOwn() bool { return r.Shown != nil && r.Shown.Origin == r.Name }

func (r *Region) showsResult() bool {
	return r.Shown != nil && r.Shown.State == crdt.Completed && r.Shown.Expiry > r.Now
}

func (r *Region) protects() bool { return r.InDoubt && r.Error == "" }

func (s *Survey) objection(r *Region) error {
	row, lease := r.Shown, s.operator.Store.Lease()
	// A young bid may have yet to write its row.
	fresh := func(g quorum.Grant) bool { return g.StartedAt.Add(lease).UnixMicro() > r.Now }
	switch {
	case r.Error != "":
		return fmt.Errorf("%s may have completed the key, and cannot be read (%s); --force goes ahead without it", r.Name, r.Error)
	case r.showsOwn() && row.State == crdt.Pending && keyhistory.Doubt(row) == "" && row.Edit+lease.Microseconds() > r.Now:
		return fmt.Errorf("a handler in %s wrote the key within its lease, and may still be running; wait for it, or use --force", r.Name)
	case (row == nil || row.Expiry <= r.Now) && slices.ContainsFunc(r.Grants, fresh):
		return fmt.Errorf("%s granted the key less than a lease ago, and its handler may be running; wait for it, or use --force", r.Name)
	}
	return nil
}

func ask[Request, Answer any](ctx context.Context, s *Survey, p peer.Procedure[Operator, Request, Answer], r *Region, request Request) (Answer, error) {
	ctx, cancel := context.WithTimeout(ctx, keyhistory.RegionTimeout)
	defer cancel()
	return p.Ask(ctx, s.operator.Node, s.operator, r.Name, request)
}

func (s *Survey) endProtection(ctx context.Context, regions []*Region) error {
	for _, region := range regions {
		if !region.protects() {
			continue
		}
		if _, err := ask(ctx, s, unprotect, region, s.Key); err != nil {
			return fmt.Errorf("end the result's protection in %s: %w", region.Name, err)
		}
		region.Unprotected = true
	}
	return nil
}

func (s *Survey) remove(ctx context.Context, r *Region, force bool) (err error) {
	if r.Shown == nil || r.Shown.State == crdt.Completed {
		return nil
	}
	// A renewal moves only the edit. A copy's edit may just be catching up.
	order := removal{Key: s.Key, Run: r.Shown.ID(), Stamp: r.Shown.Stamp, Edit: r.Shown.Edit, AnyEdit: force || !r.showsOwn()}
	if r.Released, err = ask(ctx, s, removeRow, r, order); err == nil && !r.Released {
		return errChanged
	}
	return err
}

// freeGrants frees the grants that any region showed. The agents tell those that did not answer.
func (s *Survey) freeGrants(ctx context.Context, regions []*Region) error {
	order := freeing{Key: s.Key}
	for _, region := range s.Regions {
		order.Grants = append(order.Grants, region.Grants...)
	}
	for _, region := range regions {
		if _, err := ask(ctx, s, freeGrants, region, order); err != nil {
			return fmt.Errorf("free the key's quorum grants in %s: %w", region.Name, err)
		}
		region.Released = region.Released || len(region.Grants) > 0
	}
	return nil
}

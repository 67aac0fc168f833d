package keys

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/request/keyhistory"
)

// Release deletes the key's unfinished row and frees its grants in every region,
// so that a retry runs. It never touches a completed one. force goes ahead although a region
// is silent or a handler still renews its lease.
func (s *Survey) Release(ctx context.Context, force bool) error {
	for _, region := range s.Regions {
		if err := s.objection(region, force); err != nil {
			return fmt.Errorf("nothing was released: %w", err)
		}
	}
	// The origin goes first: if its handler has just answered, the copies must stay.
	origins := slices.DeleteFunc(slices.Clone(s.Regions), func(r *Region) bool { return !r.showsOwn() })
	copies := slices.DeleteFunc(slices.Clone(s.Regions), (*Region).showsOwn)
	for _, region := range slices.Concat(origins, copies) {
		if err := region.remove(ctx, s.Key, force); err != nil {
			return fmt.Errorf("release the key in %s: %w", region.Name, err)
		}
	}
	return s.freeGrants(ctx)
}

func (r *Region) showsOwn() bool { return r.Shown != nil && r.Shown.Origin == r.Name }

func (s *Survey) objection(r *Region, force bool) error {
	row := r.Shown
	switch {
	case row != nil && row.State == crdt.Completed && row.Expiry > r.Now:
		return fmt.Errorf("the key is completed in %s, and a retry would run it a second time", r.Name)
	case force:
	case r.Error != "":
		return fmt.Errorf("%s may have completed the key, and cannot be read (%s); --force goes ahead without it", r.Name, r.Error)
	case r.showsOwn() && row.State == crdt.Pending && keyhistory.Doubt(row) == "" && row.Edit+s.lease.Microseconds() > r.Now:
		return fmt.Errorf("a handler in %s wrote the key within its lease, and may still be running; wait for it, or use --force", r.Name)
	case (row == nil || row.Expiry <= r.Now) && r.hasFreshGrant(s.lease):
		return fmt.Errorf("%s granted the key less than a lease ago, and its handler may be running; wait for it, or use --force", r.Name)
	}
	return nil
}

var errChanged = errors.New("its row has just changed; look at it with `idemesh keys show`, and try again")

func (r *Region) remove(ctx context.Context, key keytable.Key, force bool) error {
	if r.Shown == nil || r.Error != "" || r.Shown.State == crdt.Completed {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, keyhistory.RegionTimeout)
	defer cancel()
	// The failures behind the row end first, or one would take its place.
	if err := r.Reader.Release(ctx, key); err != nil {
		return err
	}
	deleted, err := r.Reader.Delete(ctx, r.Record)
	if err != nil {
		return err
	}
	if deleted == 0 {
		// A copy may have gone already, with its origin's deletion. One that is still there may have completed.
		now, err := r.Reader.Fetch(ctx, key)
		if err != nil {
			return err
		}
		if now[0].Shown != nil || r.showsOwn() {
			return errChanged
		}
	}
	r.Released = true
	return nil
}

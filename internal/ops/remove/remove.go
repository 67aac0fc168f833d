// Package remove takes a region out of a mesh, and idemesh out of a database.
package remove

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/internal/db/itemstate"
	"github.com/idemesh/idemesh/internal/db/leader"
	"github.com/idemesh/idemesh/internal/mesh/peer"
)

const (
	// answerTimeout is how long a region may take to answer a question, and grantsTimeout to copy the leaver's grants.
	answerTimeout = 15 * time.Second
	grantsTimeout = 10 * time.Minute
)

// Removal is the removal of one region, as seen from another.
type Removal struct {
	Region string `json:"region"`
	// Reached is set if the region's own agent answered.
	Reached bool `json:"reached"`
	// Known is false if neither the configuration nor any region lists it.
	Known bool `json:"known"`
	// Warnings are for whoever has to confirm it.
	Warnings []string `json:"warnings"`
	// RemovedFrom and Unreached are the regions that stay.
	RemovedFrom []string `json:"removed_from"`
	Unreached   []string `json:"unreached"`
	// Held counts the region's items that wait for a person here.
	Held int `json:"held"`

	here Member
	// stayers are those that answer, starting with this region.
	stayers []string
}

func ask[Request, Answer any](ctx context.Context, r *Removal, p peer.Procedure[Member, Request, Answer], region string, request Request) (Answer, error) {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	return p.Ask(ctx, r.here.Node, r.here, region, request)
}

// PlanRemoval asks every region, and changes nothing.
func (m Member) PlanRemoval(ctx context.Context, peers []string, region string) (*Removal, error) {
	own := m.Store.Region()
	if region == own {
		return nil, fmt.Errorf("%s is this region; run the command in one that stays, which takes on what %[1]s may owe", region)
	}
	r := &Removal{Region: region, Known: slices.Contains(peers, region), Warnings: []string{}, RemovedFrom: []string{}, Unreached: []string{}, here: m}
	if !r.Known {
		r.warnf("%s is not in the configuration, so its agent is not asked for its last rows and its compensations", region)
	}
	for _, name := range append([]string{own}, peers...) {
		s, err := ask(ctx, r, readStanding, name, region)
		switch {
		case name == region && err == nil:
			r.Reached = true
			r.warnf("what %s serves from now on is not replicated; take its traffic away first, and stop its agent afterwards", region)
		case name == region:
			r.warnf("the agent of %s does not answer, so rows that no other region has received are lost, and so are its compensations for expired keys; start it if you can: %v", region, err)
		case err == nil:
			r.addStayer(name, s)
		case name == own:
			return nil, err
		default:
			r.Unreached = append(r.Unreached, name)
			r.warnf("%s cannot be reached, and will go on waiting for %s: %v", name, region, err)
		}
	}
	return r, m.Store.Pool().AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		var lacked *string
		err := conn.QueryRow(ctx, `SELECT min(theirs) FROM idemesh.peers, unnest(tables) theirs
			WHERE region = $1 AND heard > 0 AND theirs NOT IN (SELECT label FROM idemesh.tables)`, region).Scan(&lacked)
		if err != nil {
			return err
		} else if lacked != nil {
			r.warnf("%s has the table %s, and %s does not, so what it owes there may be lost; run the command in a region that has it", region, *lacked, own)
		}
		led, err := leader.Exists(ctx, conn.Conn())
		if err == nil && r.Known && !led {
			return fmt.Errorf("no agent runs in %s, so its ledger may lack writes that have beaten those of %s; start it", own, region)
		}
		return err
	})
}

func (r *Removal) warnf(format string, args ...any) {
	r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
}

func (r *Removal) addStayer(name string, s standing) {
	r.stayers, r.Known = append(r.stayers, name), r.Known || s.Knows
	if s.Unconfirmed {
		r.warnf("%s has heard no region since its Postgres started, and may be a restored copy; its open compensations will be held for a person", name)
	}
	if s.Changing {
		r.warnf("in %s a change of regions has not yet taken effect for quorum routes; unless it is this removal, wait until `idemesh status` there says that it has", name)
	}
}

// Run saves what the region knew, lists what it may owe, and only then lets go
// of it: once no region waits for it, its executions may be forgotten. It is
// safe to repeat or to interrupt.
func (r *Removal) Run(ctx context.Context) (err error) {
	if err := r.awaitVersions(ctx); err != nil {
		return fmt.Errorf("nothing was removed: %w", err)
	}
	finished := map[string]bool{}
	if r.Reached {
		if err := r.handOnGrants(ctx); err != nil {
			return err
		}
		if err := r.copyOpenItems(ctx, finished); err != nil {
			return fmt.Errorf("copy the open items of %s: %w", r.Region, err)
		}
	}
	if r.Held, err = r.here.Store.Inherit(ctx, r.Region, finished); err != nil {
		return err
	}
	for _, name := range r.stayers {
		if _, err := ask(ctx, r, forget, name, r.Region); err != nil {
			return fmt.Errorf("remove %s from %s: %w", r.Region, name, err)
		}
		r.RemovedFrom = append(r.RemovedFrom, name)
	}
	return nil
}

func (r *Removal) handOnGrants(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, grantsTimeout)
	defer cancel()
	for _, name := range r.stayers {
		if _, err := takeGrants.Ask(ctx, r.here.Node, r.here, name, r.Region); err != nil {
			return fmt.Errorf("hand the grants of %s to %s: %w", r.Region, name, err)
		}
	}
	return nil
}

// copyOpenItems saves the items that outlive their executions, which Inherit cannot work out again, and notes the finished ones.
func (r *Removal) copyOpenItems(ctx context.Context, finished map[string]bool) error {
	for after := ""; ; {
		items, err := ask(ctx, r, readItems, r.Region, after)
		if err != nil || len(items) == 0 {
			return err
		}
		for _, i := range items {
			after, finished[i.ID] = i.ID, i.Finished
			if i.Open == "" {
				continue
			}
			if _, err := r.here.Store.Pool().Exec(ctx, itemstate.Adopt, i.Open); err != nil {
				return err
			}
		}
	}
}

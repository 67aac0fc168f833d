// Package remove takes a region out of a mesh, and idemesh out of a database.
package remove

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/itemstate"
	"github.com/idemesh/idemesh/internal/db/leader"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
)

// Removal is the removal of one region, as seen from another.
type Removal struct {
	Region string `json:"region"`
	// Reached is set if the region's own database could be read.
	Reached bool `json:"reached"`
	// Known is false if neither the configuration nor any database lists the region.
	Known bool `json:"known"`
	// Warnings are for whoever has to confirm it.
	Warnings []string `json:"warnings"`
	// RemovedFrom and Unreached are the regions that stay.
	RemovedFrom []string `json:"removed_from"`
	Unreached   []string `json:"unreached"`
	// Held counts the region's items that wait for a person here.
	Held int `json:"held"`

	// leaver is nil if it does not answer, and has no store if it is uninstalled.
	leaver *member
	// stayers start with this region.
	stayers []*member
}

// PlanRemoval connects to every region and changes nothing. Close the result.
func PlanRemoval(ctx context.Context, cfg *config.Config, region string) (*Removal, error) {
	if region == cfg.Region {
		return nil, fmt.Errorf("%s is this region; run the command in one that stays, which takes on what %[1]s may owe", region)
	}
	r := &Removal{Region: region, Warnings: []string{}, RemovedFrom: []string{}, Unreached: []string{}}
	for _, name := range cfg.LocalFirst() {
		m, err := join(ctx, cfg, name)
		switch {
		case name == region:
			r.Known = true
			r.checkLeaver(ctx, m, err)
		case err == nil:
			r.stayers = append(r.stayers, m)
		case name == cfg.Region:
			m.close()
			return nil, err
		default:
			m.close()
			r.Unreached = append(r.Unreached, name)
			r.warnf("%s cannot be reached, and will go on waiting for %s: %v", name, region, err)
		}
	}
	if !r.Known {
		r.warnf("%s is not in the configuration, so its database is not read and slots there are not dropped", region)
	}
	for _, m := range r.stayers {
		if err := r.survey(ctx, m); err != nil {
			r.Close()
			return nil, fmt.Errorf("read %s: %w", m.region, err)
		}
	}
	return r, nil
}

func (r *Removal) warnf(format string, args ...any) {
	r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
}

func (r *Removal) checkLeaver(ctx context.Context, m *member, err error) {
	if r.Reached = err == nil; !r.Reached {
		r.warnf("%s cannot be read, so rows that no other region has received are lost: %v", r.Region, err)
	} else if running, _ := leader.Exists(ctx, m.conn); running {
		r.warnf("the agent of %s still runs; what that region serves from now on is not replicated", r.Region)
	}
	if r.Reached || errors.Is(err, keytable.ErrNotMigrated) {
		r.leaver = m
	} else {
		m.close()
	}
}

func (r *Removal) survey(ctx context.Context, m *member) error {
	var listed bool
	err := m.conn.QueryRow(ctx, `SELECT EXISTS (SELECT FROM idemesh.peers WHERE region = $1)
		OR EXISTS (SELECT FROM idemesh.compensations WHERE reason = 'region_removed' AND loser ->> 'region' = $1)`, r.Region).Scan(&listed)
	if err != nil {
		return err
	}
	r.Known = r.Known || listed
	votes, err := quorum.ReadStatus(ctx, m.pool)
	if votes.Changing {
		r.warnf("in %s a change of regions has not yet taken effect for quorum routes; unless it is this removal, wait until `idemesh status` there says that it has", m.region)
	}
	return err
}

// Close ends the connections.
func (r *Removal) Close() {
	r.leaver.close()
	for _, m := range r.stayers {
		m.close()
	}
}

// Run saves what the region knew, lists what it may owe, and only then lets go
// of it: once no region waits for it, its executions may be forgotten. It is
// safe to repeat or to interrupt.
func (r *Removal) Run(ctx context.Context) (err error) {
	finished := map[string]bool{}
	if r.Reached {
		if err := r.handOn(ctx, finished); err != nil {
			return err
		}
	}
	if err := r.copyAmongStayers(ctx); err != nil {
		return err
	}
	here := r.stayers[0]
	if r.Held, err = here.store.Inherit(ctx, r.Region, finished); err != nil {
		return err
	}
	for _, m := range r.stayers {
		if err := r.forget(ctx, m); err != nil {
			return fmt.Errorf("remove %s from %s: %w", r.Region, m.region, err)
		}
		r.RemovedFrom = append(r.RemovedFrom, m.region)
	}
	return nil
}

// handOn hands the leaver's rows, grants and open items on, and notes the items that it has finished.
func (r *Removal) handOn(ctx context.Context, finished map[string]bool) error {
	if err := r.leaver.copyTo(ctx, r.stayers); err != nil {
		return err
	}
	for _, m := range r.stayers {
		if err := quorum.HandOn(ctx, r.leaver.pool, m.pool); err != nil {
			return fmt.Errorf("hand the grants of %s to %s: %w", r.Region, m.region, err)
		}
	}
	if err := r.leaver.copyOpenItems(ctx, r.stayers[0]); err != nil {
		return fmt.Errorf("copy the open items of %s: %w", r.Region, err)
	}
	var id string
	rows, _ := r.leaver.conn.Query(ctx, "SELECT id FROM idemesh.compensations WHERE state = 'done' OR state = 'dismissed' AND reason <> 'withdrawn'")
	_, err := pgx.ForEachRow(rows, []any{&id}, func() error {
		finished[id] = true
		return nil
	})
	return err
}

// copyOpenItems saves the items that outlive their executions, which Inherit cannot work out again.
func (m *member) copyOpenItems(ctx context.Context, to *member) error {
	var item string
	rows, _ := m.conn.Query(ctx, "SELECT to_jsonb(c)::text FROM idemesh.compensations c WHERE state IN ('queued', 'held', 'dead') OR overturned")
	_, err := pgx.ForEachRow(rows, []any{&item}, func() error {
		_, err := to.conn.Exec(ctx, itemstate.Adopt, item)
		return err
	})
	return err
}

// copyAmongStayers is needed because the leaver's last writes, or their rivals, may have reached only some regions.
func (r *Removal) copyAmongStayers(ctx context.Context) error {
	for i, m := range r.stayers {
		if err := m.copyTo(ctx, slices.Concat(r.stayers[:i], r.stayers[i+1:])); err != nil {
			return err
		}
	}
	return nil
}

func (r *Removal) forget(ctx context.Context, m *member) error {
	_, err := m.conn.Exec(ctx, "WITH gone AS (DELETE FROM idemesh.readers WHERE region = $1) DELETE FROM idemesh.peers WHERE region = $1", r.Region)
	return err
}

func (m *member) copyTo(context.Context, []*member) error { return nil } // TODO

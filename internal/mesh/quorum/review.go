package quorum

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/mesh/quorum/protocol"
)

// cause is why a region copies grants. Its values are metric labels.
type cause string

const (
	causeNew      cause = "new"
	causeReplaced cause = "database_replaced"
	causeRewound  cause = "database_rewound"
	causeRegions  cause = "regions_changed"
)

// meeting is the answers of all peers to one greeting.
type meeting struct {
	standings []protocol.Standing
	// beat and incarnation are the highest of this region's that a peer remembers.
	beat, incarnation int64
	// absent says why each of the other peers gave no answer.
	absent error
}

// review finds out whether the region may have lost grants or has other peers
// than before, and records it.
func (v *Voter) review(ctx context.Context) (seat, meeting, error) {
	ctx, cancel := context.WithTimeout(ctx, bulkTimeout+v.options.Timeout)
	defer cancel()
	own, err := v.inspect(ctx)
	if err != nil {
		return own, meeting{}, err
	}
	// A restarted server does not raise its beat: a lower one than a peer remembers is what shows a rewind.
	step := int64(1)
	if own.restarted() {
		step = 0
	}
	beat, err := v.book.raiseBeat(ctx, v.options.Region, step, 0)
	if err != nil {
		return own, meeting{}, err
	}
	met := v.greet(ctx, greeting{own.standing.Incarnation(), beat})
	switch {
	case met.beat > beat || met.incarnation > own.standing.Incarnation():
		own, err = v.forget(ctx, own, own.lineage, causeRewound, max(met.beat, met.incarnation))
		if err == nil {
			met = v.greet(ctx, greeting{own.standing.Incarnation(), own.standing.Incarnation()})
		}
	case own.restarted() && len(met.standings)+1 < v.roster.Majority():
		err = fmt.Errorf("this region does not vote until enough peers confirm that its restarted database was not rewound: %w", met.absent)
	case own.restarted():
		checked := own.running
		own, err = v.book.reseat(ctx, func(s *seat) { s.server = checked })
	}
	return own, met, err
}

// inspect makes the checks that need no peer.
func (v *Voter) inspect(ctx context.Context) (seat, error) {
	own, err := v.book.seat(ctx)
	if err != nil {
		return own, err
	}
	lineage, err := v.book.lineage(ctx)
	switch {
	case err != nil:
		return own, err
	case own.standing.Region == "":
		return v.forget(ctx, own, lineage, causeNew, 0)
	case own.lineage != lineage || own.standing.Region != v.options.Region:
		return v.forget(ctx, own, lineage, causeReplaced, 0)
	case !slices.Equal(own.standing.Roster(), v.roster):
		v.copies.WithLabelValues(string(causeRegions)).Inc()
		v.options.Logger.Info("the regions have changed: copying quorum grants", "were", own.standing.Roster(), "are", v.roster)
		own.standing = own.standing.Configure(v.roster)
		_, err = v.book.reseat(ctx, func(s *seat) { s.standing = s.standing.Configure(v.roster) })
	}
	return own, err
}

// forget stops the region voting and starts an incarnation above heard.
func (v *Voter) forget(ctx context.Context, own seat, lineage string, why cause, heard int64) (seat, error) {
	v.copies.WithLabelValues(string(why)).Inc()
	if why != causeNew {
		v.options.Logger.Warn("this region may have lost quorum grants, and does not vote until it has copied its peers'", "cause", why)
	}
	if err := v.book.uncheckRecent(ctx); err != nil {
		return own, err
	}
	// The clock is above any number that the database has forgotten. If not, a peer will say so.
	incarnation := max(own.now, heard+1, own.standing.Incarnation()+1)
	own, err := v.book.reseat(ctx, func(s *seat) {
		s.standing.Region = v.options.Region
		s.standing = s.standing.Forget(v.roster, incarnation)
		s.lineage, s.server = lineage, own.running
	})
	if err == nil {
		_, err = v.book.raiseBeat(ctx, v.options.Region, 0, incarnation)
	}
	return own, err
}

func (v *Voter) greet(ctx context.Context, g greeting) meeting {
	ctx, cancel := context.WithTimeout(ctx, v.options.Timeout)
	defer cancel()
	replies, errs := make([]reply, len(v.options.Peers)), make([]error, len(v.options.Peers))
	peer.Each(v.options.Peers, func(i int, region string) {
		replies[i], errs[i] = peer.Call[reply](ctx, v.options.Node, region, callGreet, g)
		if errs[i] == nil && replies[i].Standing.Region != region {
			errs[i] = fmt.Errorf("%s is still starting", region)
		}
	})
	met := meeting{absent: errors.Join(errs...)}
	for i, r := range replies {
		if errs[i] == nil {
			met.standings = append(met.standings, r.Standing)
			met.beat, met.incarnation = max(met.beat, r.Beat), max(met.incarnation, r.Standing.Incarnations[v.options.Region])
		}
	}
	return met
}

// copyGrants merges the grants of the peers that were met, if they are enough.
func (v *Voter) copyGrants(ctx context.Context, own seat, met meeting) error {
	if _, enough := own.standing.EndCopy(met.standings); !enough {
		return v.tooFew(met)
	}
	var donors []protocol.Standing
	var failures error
	for _, donor := range met.standings {
		if !own.standing.Agrees(donor) {
			continue
		}
		if err := v.copyFrom(ctx, donor); err != nil {
			failures = errors.Join(failures, err)
		} else {
			donors = append(donors, donor)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, bulkTimeout)
	defer cancel()
	ended := false
	_, err := v.book.reseat(ctx, func(s *seat) {
		// The copy is worth nothing if the database that received it has changed meanwhile.
		if s.running == own.running && s.standing.Incarnation() == own.standing.Incarnation() && slices.Equal(s.standing.Roster(), v.roster) {
			s.standing, ended = s.standing.EndCopy(donors)
		}
	})
	if err != nil || !ended {
		return errors.Join(failures, err)
	}
	v.options.Logger.Info("quorum grants are copied", "regions", v.roster)
	return nil
}

func (v *Voter) copyFrom(ctx context.Context, donor protocol.Standing) error {
	return v.book.copyFrom(ctx, func(after entry) (page, error) {
		ctx, cancel := context.WithTimeout(ctx, bulkTimeout)
		defer cancel()
		next, err := peer.Call[page](ctx, v.options.Node, donor.Region, callList, after)
		if err == nil && (next.Standing.Incarnation() != donor.Incarnation() || donor.Voting && !next.Standing.Voting) {
			err = fmt.Errorf("the database of %s changed during the copy", donor.Region)
		}
		return next, err
	})
}

func (v *Voter) tooFew(met meeting) error {
	reasons := met.absent
	for _, s := range met.standings {
		if !slices.Equal(s.Roster(), v.roster) {
			reasons = errors.Join(reasons, fmt.Errorf("%s is configured with the regions %v, this one with %v", s.Region, s.Roster(), v.roster))
		} else if !s.Voting {
			reasons = errors.Join(reasons, fmt.Errorf("%s is not voting either", s.Region))
		}
	}
	if reasons == nil {
		reasons = errors.New("too many regions were removed at once: put them back and remove one at a time")
	}
	return fmt.Errorf("too few peers to copy grants from: %w", reasons)
}

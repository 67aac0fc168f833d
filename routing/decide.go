package routing

import (
	"cmp"
	"maps"
	"slices"
)

// Decide returns the next step for a request. While no peer lags and no
// override is in force, that is always to serve it, with no lookup.
func Decide(s Situation) Decision {
	switch target := s.Overrides[s.Region]; {
	case s.Arrival == FromPeer:
		return s.serve(Forwarded)
	case s.canForward(target):
		return forward(target, Override)
	case s.Keyless:
		return s.serve(NoKey)
	}
	peers := s.peersToAsk()
	if len(peers) == 0 {
		return s.serve(InSync)
	}

	here, looked := s.Sightings[s.Region]
	switch {
	case !looked:
		return Decision{Action: Look, Ask: []string{s.Region}}
	case here.State == Completed:
		return s.serve(CompletedHere)
	case here.State == Absent && s.Quorum:
		// The vote finds the holder, and does not wait for a minority as lookups would.
		return s.serve(QuorumVote)
	case here.State == Pending && slices.Contains(s.Lagging, here.Origin) && s.canForward(here.Origin):
		return forward(here.Origin, PendingAtOrigin)
	}

	holder, best := s.bestResult()
	if best.State == Completed {
		return s.follow(holder, holder, FoundAtPeer)
	}
	unasked := slices.DeleteFunc(peers, func(peer string) bool { _, asked := s.Sightings[peer]; return asked })
	if len(unasked) > 0 {
		return Decision{Action: Look, Ask: unasked}
	}
	return s.decideUnfinished(holder, best)
}

// decideUnfinished places a key that no region that answered has completed.
func (s *Situation) decideUnfinished(holder string, best LookupResult) Decision {
	if best.State == Pending && best.Origin != s.Region {
		target, drained := s.Overrides[best.Origin]
		switch {
		case drained && s.canForward(target):
			// One region stands in for the origin, so that only one can take the key over.
			return forward(target, Override)
		case !drained && s.Sightings[best.Origin].Unreachable:
			return Decision{Action: Refuse, Reason: OriginUnreachable, Region: best.Origin}
		case holder != s.Region:
			return s.follow(best.Origin, holder, PendingAtOrigin)
		}
	}
	unreachable := s.firstUnreachable()
	switch {
	case unreachable != "" && s.RefuseUnreachable:
		return Decision{Action: Refuse, Reason: PeerUnreachable, Region: unreachable}
	case best.State != Absent && holder != s.Region:
		return s.follow(holder, holder, FoundAtPeer)
	case unreachable != "":
		return s.serve(PeerUnreachable)
	case best.State != Absent:
		return s.serve(KnownHere)
	}
	return s.serve(NewKey)
}

// follow sends the request to its key or, where it may not go, brings the key here.
func (s *Situation) follow(target, holder string, reason Reason) Decision {
	if s.canForward(target) {
		return forward(target, reason)
	}
	return Decision{Action: Serve, Reason: MergedFromPeer, Region: s.Region, Merge: holder}
}

// peersToAsk lists the peers that may hold what this region lacks. A drained peer
// counts even in sync: retries that it would have answered now land elsewhere.
func (s *Situation) peersToAsk() []string {
	peers := slices.Clone(s.Lagging)
	for from := range s.Overrides {
		if from != s.Region {
			peers = append(peers, from)
		}
	}
	slices.Sort(peers)
	return slices.Compact(peers)
}

// bestResult returns the result that says most, and the region that gave it.
func (s *Situation) bestResult() (holder string, best LookupResult) {
	// Of equal results this region's is best, then the origin's.
	nearness := func(region string, seen LookupResult) int {
		return slices.Index([]string{seen.Origin, s.Region}, region)
	}
	for _, region := range slices.Sorted(maps.Keys(s.Sightings)) {
		seen := s.Sightings[region]
		if seen.State == Absent || s.outdated(region, seen) {
			continue
		}
		if cmp.Or(
			cmp.Compare(seen.State, best.State),
			cmp.Compare(seen.Stamp, best.Stamp),
			cmp.Compare(nearness(region, seen), nearness(holder, best)),
		) > 0 {
			holder, best = region, seen
		}
	}
	return holder, best
}

// outdated reports a peer's copy of a pending row that has since completed, failed or been released.
func (s *Situation) outdated(region string, seen LookupResult) bool {
	if seen.State != Pending || region == s.Region {
		return false
	}
	if origin, asked := s.Sightings[seen.Origin]; asked && !origin.Unreachable && origin.State != Pending {
		return true
	}
	here := s.Sightings[s.Region]
	return here.Origin == seen.Origin && here.Born == seen.Born && here.Stamp > seen.Stamp
}

// firstUnreachable returns a region that could not be asked and is not drained.
func (s *Situation) firstUnreachable() string {
	for _, region := range slices.Sorted(maps.Keys(s.Sightings)) {
		if _, drained := s.Overrides[region]; s.Sightings[region].Unreachable && !drained {
			return region
		}
	}
	return ""
}

func (s *Situation) canForward(region string) bool {
	_, drained := s.Overrides[region]
	return s.Arrival == FromClient && !drained && region != s.Region && slices.Contains(s.Gateways, region)
}

func (s *Situation) serve(reason Reason) Decision {
	return Decision{Action: Serve, Reason: reason, Region: s.Region}
}

func forward(region string, reason Reason) Decision {
	return Decision{Action: Forward, Reason: reason, Region: region}
}

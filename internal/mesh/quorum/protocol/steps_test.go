package protocol

import (
	"fmt"
	"slices"
	"strings"
)

// step describes a move.
type step struct {
	format                string
	bidder, region, other int
	round                 int32
}

func (s step) String() string {
	return strings.NewReplacer("{bidder}", fmt.Sprint("bidder ", s.bidder+1), "{region}", name(s.region),
		"{other}", name(s.other), "{round}", fmt.Sprint("round ", s.round)).Replace(s.format)
}

// moves calls next with every world that can follow w.
func (m *model) moves(w world, next func(world, step)) {
	for b := range m.bidders {
		if m.freeing {
			if m.homeMoves(w, b, next); !w.homes[b].opened {
				continue
			}
		}
		m.bidderMoves(w, b, next)
		for r := range maxRegions {
			if w.regions[r].standing != 0 {
				m.deliveries(w, b, r, next)
			}
		}
	}
	for r := range maxRegions {
		m.regionMoves(w, r, next)
	}
	if int(w.roster)+1 < len(m.rosters) && m.allUpToDate(w) {
		w.roster++
		next(w, step{format: "the operator starts the next change of regions"})
	}
}

func (m *model) bidderMoves(w world, b int, next func(world, step)) {
	was := w.bidders[b]
	move := func(becomes bidder, format string) {
		w.bidders[b] = becomes
		next(w, step{format: format, bidder: b})
	}
	if was.phase == bidding && !m.freeing && m.won(was.votes) {
		move(bidder{phase: running, round: was.round}, "{bidder} runs")
	}
	if was.phase == bidding && int32(was.round) < m.rounds {
		move(bidder{round: was.round + 1}, "{bidder} gives its round back and tries again")
	}
	if was.phase != ended {
		move(bidder{phase: ended, round: was.round}, "{bidder} gives up or is released")
	}
}

func (m *model) deliveries(w world, b, r int, next func(world, step)) {
	sender, at := w.bidders[b], w.regions[r]
	free := func(round int32) {
		after := w
		after.regions[r].grants = m.free(delivery{grants: at.grants, bidder: id(b), round: round})
		next(after, step{format: "{region} frees {round} of {bidder}", bidder: b, region: r, round: round})
	}
	for round := int32(1); round <= int32(sender.round); round++ {
		after := w
		vote := m.ask(delivery{at.standing, at.grants, id(b), round})
		after.regions[r].grants = vote.grants
		counts := vote.granted && sender.phase == bidding && round == int32(sender.round)
		if counts {
			heard := after
			heard.bidders[b].votes[r] = at.standing
			next(heard, step{format: "{region} grants {round} of {bidder}", bidder: b, region: r, round: round})
		}
		// A region's second vote may be lost while its first, on other terms, arrives.
		if !counts || sender.votes[r] != 0 {
			next(after, step{format: "{region} answers {round} of {bidder}, to no effect", bidder: b, region: r, round: round})
		}
		if round < int32(sender.round) {
			free(round)
		}
	}
	if sender.phase == ended || w.homes[b].freed {
		free(lastRound)
	}
}

func (m *model) regionMoves(w world, r int, next func(world, step)) {
	// A region that was removed goes on answering as it last stood.
	if !strings.Contains(m.rosters[w.roster], name(r)) {
		return
	}
	was := w.regions[r]
	standing := m.standings.values[was.standing]
	move := func(after world, becomes region, format string) {
		after.regions[r] = becomes
		next(after, step{format: format, region: r})
	}
	blank := change{region: id(r), roster: id(w.roster)}
	if was.standing == 0 {
		move(w, region{standing: m.configure(blank)}, "{region} starts for the first time")
		return
	}
	if configured := m.configure(change{standing: was.standing, roster: id(w.roster)}); configured != was.standing {
		move(w, region{standing: configured, grants: was.grants}, "{region} restarts with the new regions")
	}
	if w.restores < m.restores && m.othersVote(w, r) {
		after := w
		after.restores++
		blank.incarnation = id(after.restores)
		for _, after := range m.afterLoss(after, r) {
			move(after, region{standing: m.configure(blank)}, "{region} loses its database")
		}
	}
	if standing.UpToDate() {
		return
	}
	move(w, region{standing: was.standing, grants: was.grants}, "{region} crashes")
	if copied := m.endCopy(region{standing: was.standing, donors: was.donors}); copied != was.standing {
		move(w, region{standing: copied, grants: was.grants}, "{region} ends its copy")
	}
	for d, donor := range w.regions {
		if d == r || !standing.Agrees(m.standings.values[donor.standing]) {
			continue
		}
		after := w
		after.regions[d].standing = m.witness([2]id{donor.standing, was.standing})
		after.regions[r].donors[d] = after.regions[d].standing
		after.regions[r].grants = m.copy([2]id{was.grants, donor.grants})
		next(after, step{format: "{region} copies from {other}", region: r, other: d})
	}
}

// othersVote is the assumption that one region loses its grants at a time.
func (m *model) othersVote(w world, r int) bool {
	for other, o := range w.regions {
		if other != r && o.standing != 0 && !m.standings.values[o.standing].Voting {
			return false
		}
	}
	return true
}

// allUpToDate is the assumption that one change of regions ends before the next begins.
func (m *model) allUpToDate(w world) bool {
	roster := m.rosterAt(int(w.roster))
	for _, member := range roster {
		standing := m.standings.values[w.regions[member[0]-'A'].standing]
		if !standing.UpToDate() || !slices.Equal(standing.Roster(), roster) {
			return false
		}
	}
	return true
}

func (w world) count(p phase) int {
	n := 0
	for _, b := range w.bidders {
		if b.phase == p {
			n++
		}
	}
	return n
}

// finding is the result of a search.
type finding struct {
	states int
	// doubleRun is a history that ends with two bidders running, if there is one.
	doubleRun []step
	// ranLast says that a bidder ran after every restore and change was over,
	// without which finding no double run would prove little.
	ranLast bool
	// ranAfterFreeing says that a bidder ran after another's home had freed it.
	ranAfterFreeing bool
}

// search visits every world that the bounds allow.
func search(b bounds, r rules) finding {
	m := newModel(b, r)
	var found finding
	var history []step
	seen := map[world]struct{}{}
	var visit func(world, step)
	visit = func(w world, by step) {
		// It takes two to run twice.
		if found.doubleRun != nil || b.bidders-w.count(ended) < 2 {
			return
		}
		if _, ok := seen[w]; ok {
			return
		}
		seen[w] = struct{}{}
		history = append(history, by)
		if w.count(running) > 1 {
			found.doubleRun = slices.Clone(history[1:])
		}
		if !found.ranLast && by.format == "{bidder} runs" {
			found.ranLast = w.restores == m.restores && int(w.roster) == len(m.rosters)-1 && m.allUpToDate(w)
		}
		if by.format == "{bidder} runs" && slices.ContainsFunc(w.homes[:], func(h home) bool { return h.freed }) {
			found.ranAfterFreeing = true
		}
		m.moves(w, visit)
		history = history[:len(history)-1]
	}
	visit(m.start(), step{})
	found.states = len(seen)
	return found
}

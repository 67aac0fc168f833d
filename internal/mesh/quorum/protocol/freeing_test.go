package protocol

// home is what the region with a bidder's number has recorded of its bid.
type home struct {
	// step indexes recordedSteps.
	step, incarnation uint8
	// opened lets the bidder send its requests, and freed lets the region send the bid's end.
	opened, freed bool
	// openElsewhere says that the database that was lost lives on, with the bid open in it.
	openElsewhere bool
}

const (
	unrecorded = iota
	open
	started
	abandoned
)

var recordedSteps = []Step{unrecorded: "", open: Open, started: Started, abandoned: Abandoned}

// homeMoves are the commits in a bidder's own region. A crash of its process or
// of Postgres changes no record, so the region may free at any moment.
func (m *model) homeMoves(w world, b int, next func(world, step)) {
	was, standing := w.homes[b], m.standings.values[w.regions[b].standing]
	if !was.opened {
		w.homes[b] = home{step: open, incarnation: uint8(standing.Incarnation()), opened: true}
		next(w, step{format: "{region} records the bid of {bidder}", bidder: b, region: b})
		return
	}
	record := Record{recordedSteps[was.step], int64(was.incarnation)}
	if m.rules.fate(standing, record) == NotStarted {
		after := w
		after.homes[b].step, after.homes[b].freed = abandoned, true
		next(after, step{format: "{region} abandons {bidder}", bidder: b, region: b})
	}
	if w.bidders[b].phase != bidding || !m.won(w.bidders[b].votes) {
		return
	}
	w.bidders[b] = bidder{phase: running, round: w.bidders[b].round}
	if was.openElsewhere {
		next(w, step{format: "{bidder} runs on the database that was lost", bidder: b})
	}
	if m.rules.mayStart(standing, record) {
		w.homes[b].step = started
		next(w, step{format: "{bidder} runs", bidder: b})
	}
}

// afterLoss returns w once for each step to which a loss can take back the region's record.
func (m *model) afterLoss(w world, r int) []world {
	if !m.freeing || r >= m.bidders || w.homes[r].step == unrecorded {
		return []world{w}
	}
	was := w.homes[r]
	standing := m.standings.values[w.regions[r].standing]
	w.homes[r].openElsewhere = was.openElsewhere || standing.MayStart(Record{recordedSteps[was.step], int64(was.incarnation)})
	var worlds []world
	for _, w.homes[r].step = range []uint8{unrecorded, open, was.step} {
		worlds = append(worlds, w)
	}
	return worlds
}

package crdt

import (
	"cmp"
	"slices"
)

// Effect is something that a run did, as the provider lists it.
type Effect struct {
	ID      string
	State   EffectState
	Created int64
	// Amount is in minor units, if the provider gives one.
	Amount   *int64
	Currency string
}

// EffectState is how far an effect has come.
type EffectState string

// The states of an effect.
const (
	EffectPending   EffectState = "pending"
	EffectSucceeded EffectState = "succeeded"
	EffectFailed    EffectState = "failed"
	EffectUndone    EffectState = "undone"
)

// Inquiry is all that is known of a key when the provider has answered.
type Inquiry struct {
	Versions []Version
	// Effects is the answer. Each id is there once.
	Effects []Effect
	// Open has the effects that have an open item here.
	Open []string
	// From is the time from which the provider was asked.
	From int64
	// Heard is the horizon. No write before it is still on its way.
	Heard int64
	// SettleAfter is how long after a run's last sign of life its effect can still appear.
	SettleAfter int64
	// Forgotten is the last time at which a result that is not among Versions can have made its effect.
	Forgotten int64
	// LostUntil is when a history of this region ended that a restore has lost, or 0.
	LostUntil int64
	// Blind is the last time at which a write in any region can have left no record, or 0.
	Blind int64
	// Late names the effects whose runs here wrote their answers over another region's result. No version has such a write.
	// It has "" for one that names none, such as a delete.
	Late []string
	// Regions are those of the mesh, sorted.
	Regions []string
}

// Wait says why a key cannot be settled yet.
type Wait string

// What a key can wait for.
const (
	WaitsForRun Wait = "run"
	// WaitsForEffect is for one that is pending.
	WaitsForEffect Wait = "effect"
	// WaitsForListing is for an answer that has every effect that a row or an open item names. Providers' searches lag.
	WaitsForListing Wait = "listing"
)

// Settlement is the verdict on all of a key's effects.
type Settlement struct {
	// Unless Wait is empty, nothing else is known. Until is then the horizon from which to ask again, or 0 for any time.
	Wait  Wait
	Until int64
	// Findings has each effect that has succeeded, and does not stand.
	Findings []Finding
	// Paid is set if any effect of the key has succeeded.
	Paid bool
}

// Finding is an effect that needs an item. It may be undone without a person only if its Reason is Proven.
type Finding struct {
	Effect Effect
	Kind   Kind
	Reason Reason
	// Run made the effect, and Winner names the Standing one. Each is nil if there is none.
	Run, Winner *Version
	Standing    *Effect
	// Named is set if Run's row names the effect.
	Named bool
	// Owner is the region that has the item. Recorded is set while the ledger has a recent record of that, and Intended once it has the intent to undo.
	Owner              string
	Recorded, Intended bool
	// Manual is set once the ledger has a record that the effect is left to a person.
	Manual bool
}

// settling is an inquiry with its runs judged.
type settling struct {
	*Rules
	Inquiry
	contest
	second  []*Version
	records records
}

func (r *Rules) newSettling(q Inquiry) *settling {
	in := Input{Hidden: q.Versions}
	known, second := r.latest(in, &Result{})
	s := &settling{Rules: r, Inquiry: q, second: second, records: findRecords(in)}
	s.contest = r.newContest(known, s.records)
	s.replays, s.firstDeletions = lastReplays(in), firstDeletions(known, in)
	return s
}

// Span returns the time from which a key's effects count, and the horizon until which one of its runs may still make one.
func (r *Rules) Span(versions []Version, settleAfter int64) (from, until int64) {
	from = Never
	for _, v := range findRecords(Input{Hidden: versions}) {
		from = min(from, v.Start)
	}
	for _, v := range r.Executions(Input{Hidden: versions}) {
		from = min(from, v.start()-settleAfter)
		switch {
		case v.State == Pending && !v.Deleted:
			until = max(until, v.Edit+max(settleAfter, r.Lease))
		// A run makes at most one effect, but an unseen one may hide earlier runs.
		case v.State != Completed || r.Read(v.Row).Effect == "" || v.Unseen:
			until = max(until, v.Edit+settleAfter)
		}
	}
	return from, until
}

// Settle decides what is owed for a key, by the provider's answer.
func (r *Rules) Settle(q Inquiry) Settlement {
	s := r.newSettling(q)
	if wait, until := s.wait(); wait != "" {
		return Settlement{Wait: wait, Until: until}
	}
	var out Settlement
	for _, e := range q.Effects {
		if e.State != EffectSucceeded || !s.counts(e) {
			continue
		}
		out.Paid = true
		if s.effectStands(e) {
			continue
		}
		f := s.judgeEffect(e)
		f.Owner = cmp.Or(s.records.owner(e.ID, q.Regions), s.firstOwner(f))
		f.Recorded = slices.ContainsFunc(s.records, func(v *Version) bool {
			return v.Effect == e.ID && v.Origin == f.Owner && v.Born > q.Heard-findingLifetime/2
		})
		f.Manual = slices.ContainsFunc(s.records, func(v *Version) bool { return v.Effect == e.ID && v.Manual })
		out.Findings = append(out.Findings, f)
	}
	return out
}

func (s *settling) wait() (Wait, int64) {
	_, until := s.Span(s.Versions, s.SettleAfter)
	for _, e := range s.Effects {
		if e.State == EffectPending && s.counts(e) {
			return WaitsForEffect, 0
		}
		// Its row may yet be written.
		if e.State == EffectSucceeded && s.namedBy(e) == nil {
			until = max(until, e.Created+s.SettleAfter)
		}
	}
	if until >= s.Heard {
		return WaitsForRun, until
	}
	for _, v := range slices.Concat(s.all, s.second) {
		// A provisional answer that was replaced may have named a job, not an effect.
		row := s.Read(v.Row)
		if replaced := row.Provisional && slices.Contains(s.second, v); row.Effect != "" && !replaced && s.effect(row.Effect) == nil {
			return WaitsForListing, 0
		}
	}
	if slices.ContainsFunc(s.Open, func(id string) bool { return s.effect(id) == nil }) {
		return WaitsForListing, 0
	}
	return "", 0
}

func (s *settling) names(v *Version, e Effect) bool { return s.Read(v.Row).Effect == e.ID }

func (s *settling) effectStands(e Effect) bool {
	return !s.records.undone(e.ID) && s.winnerFor(func(v *Version) bool { return s.names(v, e) }) != nil
}

func (s *settling) effect(id string) *Effect {
	if at := slices.IndexFunc(s.Effects, func(e Effect) bool { return e.ID == id }); at >= 0 {
		return &s.Effects[at]
	}
	return nil
}

// namedBy returns the highest result that names an effect, or else any version that does.
func (s *settling) namedBy(e Effect) *Version {
	for _, v := range slices.Backward(slices.Concat(s.second, s.all, s.completed)) {
		if s.names(v, e) {
			return v
		}
	}
	return nil
}

// counts leaves out an effect whose own row may merely have been forgotten.
func (s *settling) counts(e Effect) bool {
	recorded := slices.ContainsFunc(s.records, func(v *Version) bool { return v.Effect == e.ID })
	return recorded || slices.Contains(s.Open, e.ID) || s.namedBy(e) != nil || e.Created >= s.From && (e.Created > s.Forgotten || s.maker(e) != nil)
}

// near reports whether an effect is within SettleAfter of a run.
func (s *settling) near(v *Version, e Effect) bool {
	return e.Created > v.Floor && e.Created >= v.start()-s.SettleAfter && e.Created <= v.Edit+s.SettleAfter
}

// latestStart is when an effect's run began at the latest, by a database's clock. Some providers give whole seconds.
func (s *settling) latestStart(e Effect) int64 {
	if e.Created%1e6 == 0 {
		return e.Created + s.Skew + 1e6
	}
	return e.Created + s.Skew
}

// maker returns the run that an effect which no row names is put down to: the last to start before it that names none.
func (s *settling) maker(e Effect) (run *Version) {
	for _, v := range s.all {
		// A retry that retakes its region's row is the same execution as the run before it.
		silent := s.Read(v.Row).Effect == "" || v.Relocked && e.Created < v.Stamp
		if silent && s.near(v, e) && v.start() <= s.latestStart(e) && (run == nil || v.start() > run.start()) {
			run = v
		}
	}
	return run
}

// winnerFor returns the highest unbeaten result that fits.
func (s *settling) winnerFor(fits func(*Version) bool) *Version {
	for _, v := range slices.Backward(s.completed) {
		if s.beatenBy[v] == nil && fits(v) {
			return v
		}
	}
	return nil
}

func (s *settling) judgeEffect(e Effect) Finding {
	f := Finding{Effect: e, Kind: Duplicate, Run: cmp.Or(s.namedBy(e), s.maker(e)), Named: s.namedBy(e) != nil, Intended: s.records.undone(e.ID)}
	f.Winner = s.winnerFor(func(w *Version) bool {
		if f.Run != nil {
			return w.ID() == f.Run.ID() || rivals(f.Run, w)
		}
		return e.Created > w.Floor && slices.ContainsFunc(s.all, func(v *Version) bool { return (v == w || rivals(v, w)) && s.near(v, e) })
	})
	var won Outcome
	if f.Winner != nil {
		won = s.Read(f.Winner.Row)
		if standing := s.effect(won.Effect); standing != nil && standing.State == EffectSucceeded && !s.records.undone(won.Effect) {
			f.Standing = standing
		}
	}
	switch {
	case f.Winner == nil && len(s.completed) > 0:
		f.Kind, f.Reason = InDoubt, OtherUse
	case f.Standing == nil || won.Status >= 400:
		f.Kind, f.Reason = InDoubt, NotTold
	case f.Run != nil && s.Read(f.Run.Row).RequestHash != won.RequestHash:
		f.Kind, f.Reason = PayloadMismatch, DifferentRequest
	case !sameAmount(e, *f.Standing):
		f.Kind, f.Reason = PayloadMismatch, DifferentAmount
	default:
		f.Reason = cmp.Or(s.doubtAboutOrder(f), Proven)
	}
	return f
}

func sameAmount(a, b Effect) bool {
	return a.Currency == b.Currency && (a.Amount == nil) == (b.Amount == nil) && (a.Amount == nil || *a.Amount == *b.Amount)
}

// doubtAboutOrder says why the client may hold the answer with this effect, or may have meant to pay twice. No provider knows that.
func (s *settling) doubtAboutOrder(f Finding) Reason {
	run, winner := f.Run, f.Winner
	switch {
	case f.Intended: // Its run may have reported since, too late.
	case !f.Named && s.mayHideUse(f), f.Named && winner.Unseen && !s.provenRace(f):
		return UnseenWrite
	case winner.Unseen && winner.Start+s.Skew >= f.Standing.Created: // Its row was made after the work, so its start is not known.
		return OrderUnknown
	case run == nil || !f.Named && s.madeEarlier(run, f.Effect): // Its row was lost, or never written. It starts when it was created.
		if s.latestStart(f.Effect) >= winner.start() || f.Effect.Created >= f.Standing.Created {
			return OrderUnknown
		}
	case slices.Contains(s.second, run) && run.Stamp == find(s.all, run.ID()).Stamp:
		return EffectChanged
	case slices.Contains(s.second, run):
		return CompletedTwice
	case run.State == Completed && s.mayHaveFinishedEarlierTry(winner, run):
		return OrderUnknown
	// A result that took its place with no record may have followed its deletion.
	case slices.ContainsFunc(s.second, func(v *Version) bool { return v.ID() == run.ID() && v.Unseen }):
		return UnseenWrite
	// The winner's effect may have been written over an earlier one, long after it completed.
	case run.State == Completed && find(s.second, winner.ID()) != nil && s.endedBy(run, winner.Edit+s.Skew):
		return LoserEndedFirst
	case run.State == Completed && (f.Named || !run.Relocked):
		if s.provenRace(f) {
			run, winner = new(*run), new(*winner)
			run.Unseen, winner.Unseen = false, false
		}
		return s.doubtBetween(s.contest, run, winner)
	// A late write with no effect may have freed the key for a moment, and a later try have run.
	case slices.Contains(s.Late, f.Effect.ID) && (run.start() >= winner.start() || slices.Contains(s.Late, "")):
		return LoserAnswered
	// The run stored no answer with this effect, unless that was lost.
	case run.start() >= winner.start() && (run.Origin != s.Region || run.Born <= s.LostUntil || run.Unseen):
		return OrderUnknown
	case winner.Deleted && s.deletedAt(winner) < max(f.Effect.Created, run.start()):
		return OtherUse
	}
	return ""
}

// madeEarlier reports whether a run accounts for an effect before e. A row that was taken again may stand for
// several runs, but its handler may also only have renewed its lock while a restore lost the client's retry.
func (s *settling) madeEarlier(run *Version, e Effect) bool {
	return slices.ContainsFunc(s.Effects, func(other Effect) bool {
		return other.State != EffectFailed && cmp.Or(cmp.Compare(other.Created, e.Created), cmp.Compare(other.ID, e.ID)) < 0 &&
			cmp.Or(s.namedBy(other), s.maker(other)) == run
	})
}

// mayHaveFinishedEarlierTry reports whether the winner may be a recovery job's takeover of a try that the client had given up for run.
func (s *settling) mayHaveFinishedEarlierTry(winner, run *Version) bool {
	return winner.TakenOver && winner != run && slices.ContainsFunc(s.all, func(v *Version) bool {
		return v.Origin != run.Origin && v.start() < run.start() && rivals(v, run) && s.lastSuccessor(v).ID() != run.ID()
	})
}

// mayHideUse reports whether an effect that no row names may be of a use of the key that ended with no record.
func (s *settling) mayHideUse(f Finding) bool {
	// Only an unseen run whose claim was captured after the effect was made hides none.
	hides := func(v *Version) bool {
		return v.Unseen && (v.MayReuse || v.Start != 0 || v.Born <= s.latestStart(f.Effect))
	}
	return f.Effect.Created <= s.Blind+s.Skew || slices.ContainsFunc(s.all, hides)
}

// provenRace reports whether the winner began after the loser, and nobody can have freed the key between them.
// An unseen run may have begun later than its row says, but not later than its effect.
func (s *settling) provenRace(f Finding) bool {
	began := func(v *Version, e Effect) int64 {
		if v.Unseen {
			return max(v.start(), s.latestStart(e))
		}
		return v.start() + s.Skew
	}
	unnamed := func(e Effect) bool { return e.State != EffectFailed && s.namedBy(e) == nil }
	// Only a result can be freed: one that the winner's region had, or one that it made and of which only the effect is left.
	mayFollow := f.Winner.Unseen && (f.Winner.MayReuse || slices.ContainsFunc(s.Effects, unnamed))
	return f.Named && f.Run.State == Completed && began(f.Run, f.Effect) < f.Winner.start() && (!mayFollow || began(f.Winner, *f.Standing) < f.Run.Stamp)
}

// firstOwner is the region of the effect's run, or else of the winner, or else the first by name.
func (s *settling) firstOwner(f Finding) string {
	for _, v := range []*Version{f.Run, f.Winner} {
		if v != nil && slices.Contains(s.Regions, v.Origin) {
			return v.Origin
		}
	}
	return s.Regions[0]
}

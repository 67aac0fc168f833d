package dashboard

import (
	"fmt"
	"slices"

	"github.com/idemesh/idemesh/internal/mesh/failover/override"
)

// survey joins the regions' own findings, so that one fault reads as one.
type survey struct {
	views     []regionView
	overrides *override.State
	// links and drains are what no finding explains yet: that one region is behind another, and the overrides.
	links  []finding
	drains []override.Event
}

// relate returns the mesh's findings as the region here sees them.
func relate(here string, views []regionView, overrides *override.State) (findings []finding) {
	s := survey{views: views, overrides: overrides, drains: slices.Clone(overrides.InForce)}
	var silent []regionView
	for _, view := range views {
		if !view.Fresh {
			silent = append(silent, view)
			continue
		}
		for _, f := range view.Report.findings(view.Name, view.heard) {
			if f.source != "" {
				s.links = append(s.links, f)
			} else {
				findings = append(findings, f)
			}
		}
	}
	if len(silent) > 1 && len(silent) == len(views)-1 && views[slices.IndexFunc(views, func(v regionView) bool { return v.Fresh })].Name == here {
		findings, silent = append(findings, s.alone(here, silent)), nil
	}
	for _, view := range silent {
		findings = append(findings, s.silent(view))
	}
	for i := range findings {
		switch f := &findings[i]; f.topic {
		case topicDatabase:
			s.explainLinks(f, f.region)
			s.advise(f, f.region)
		case topicCapture:
			s.explainLinks(f, f.region)
		}
	}
	for _, e := range s.drains {
		findings = append(findings, finding{
			Level: warning, What: fmt.Sprintf("%s is drained to %s by an override", e.From, e.To), onset: onset{Since: e.SetAt},
			Meaning: fmt.Sprintf("Compensations do not wait to hear from %s.", e.From), Causes: []string{e.Author + ": " + e.Reason},
			Next: fmt.Sprintf("Clear the override once %s has caught up.", e.From), Runbook: "Override forgotten", Action: action{Name: "clear", From: e.From},
		})
	}
	return append(findings, s.gaps()...)
}

// explainLinks makes the lag to and from a region part of f.
func (s *survey) explainLinks(f *finding, region string) (found bool) {
	s.links = slices.DeleteFunc(s.links, func(link finding) bool {
		if link.source != region && link.region != region {
			return false
		}
		f.Level, f.onset, f.Causes, found = bad, f.earlier(link.onset), append(f.Causes, link.Causes...), true
		return true
	})
	return found
}

func (s *survey) silent(view regionView) finding {
	f := finding{
		Level: unknown, What: "The agent of " + view.Name + " does not answer", onset: onset{view.failingSince, true},
		Meaning: "Its keys still arrive, but its figures here are old or missing.", Causes: []string{view.silence()},
		Next: "Try its own dashboard, and mend the network or its agent.", Runbook: "Stream stopped",
	}
	if s.explainLinks(&f, view.Name) {
		f.What, f.Meaning = view.Name+" is down or cut off", "Its keys do not arrive, so a retry elsewhere may run twice."
		if view.Gossip != nil {
			f.What, f.Next = view.Name+" is cut off", "Gossip still hears it, so mend the network to its agent."
		}
	}
	s.advise(&f, view.Name)
	return f
}

// alone is for a region that hears no other. It is more likely at fault than all of them.
func (s *survey) alone(here string, silent []regionView) finding {
	f := finding{
		Level: bad, What: here + " reaches no other region", Meaning: "A retry that comes from another region may run twice, and compensations wait.",
		Next: "Open another region’s dashboard. If the others reach each other, mend the network of " + here + ", or drain it from there.", Runbook: "Stream stopped",
	}
	for _, view := range silent {
		f.onset, f.Causes = f.earlier(onset{view.failingSince, true}), append(f.Causes, view.silence())
		s.explainLinks(&f, view.Name)
		s.strands(&f, view.Name)
	}
	return f
}

// advise gives the finding of a region that cannot serve its next step, which depends on the overrides.
func (s *survey) advise(f *finding, region string) {
	if s.strands(f, region) {
		return
	}
	if target := s.overrides.Targets[region]; target != "" {
		s.drains = slices.DeleteFunc(s.drains, func(e override.Event) bool { return e.From == region && s.serves(target) })
		f.Level, f.What, f.Next = warning, f.What+", and is drained to "+target, f.Next+" Clear the override once it has caught up."
		return
	}
	at := slices.IndexFunc(s.views, func(v regionView) bool { return s.serves(v.Name) && s.overrides.Targets[v.Name] == "" })
	if at >= 0 && f.Level == bad {
		f.Next, f.Action = f.Next+" If that takes long, drain "+region+", as compensations wait for it.", action{Name: "drain", From: region, To: s.views[at].Name}
	}
}

func (s *survey) serves(region string) bool {
	return slices.ContainsFunc(s.views, func(v regionView) bool { return v.Name == region && v.Fresh && v.Report.DatabaseError == "" })
}

// strands reports whether overrides send traffic to a region that cannot serve it, and makes that part of f.
func (s *survey) strands(f *finding, region string) bool {
	var drained []string
	s.drains = slices.DeleteFunc(s.drains, func(e override.Event) bool {
		if s.overrides.Targets[e.From] != region {
			return false
		}
		drained = append(drained, e.From)
		if e.To == region {
			f.Action = action{Name: "clear", From: e.From}
		}
		return true
	})
	if len(drained) > 0 {
		f.Level, f.What = bad, fmt.Sprintf("%s, and the traffic of %s is sent to %s", f.What, list(drained), region)
		f.Meaning = fmt.Sprintf("Requests that arrive in %s fail while %s cannot serve them.", list(drained), region)
		f.Next = fmt.Sprintf("Clear the override of %s, or drain it to another region.", f.Action.From)
	}
	return len(drained) > 0
}

// gaps makes one finding of the regions that are behind the same others.
func (s *survey) gaps() (findings []finding) {
	sources := map[string][]string{}
	for _, link := range s.links {
		sources[link.region] = append(sources[link.region], link.source)
	}
	everywhere := len(s.links) == len(s.views)*(len(s.views)-1)
	for len(s.links) > 0 {
		f := s.links[0]
		f.Causes = nil
		var readers []string
		s.links = slices.DeleteFunc(s.links, func(link finding) bool {
			if !everywhere && !slices.Equal(sources[link.region], sources[f.region]) {
				return false
			}
			f.onset, f.Causes, readers = f.earlier(link.onset), append(f.Causes, link.Causes...), append(readers, link.region)
			return true
		})
		switch readers = slices.Compact(readers); {
		case everywhere:
			f.What = "Every region is behind every other"
		case len(readers) == 1:
			f.What = f.region + " is behind " + list(sources[f.region])
		default:
			f.What = list(readers) + " are behind " + list(sources[f.region])
		}
		findings = append(findings, f)
	}
	return findings
}

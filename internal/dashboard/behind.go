package dashboard

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/idemesh/idemesh/internal/mesh/replicate"
)

// gap is regions that are all behind the same others.
type gap struct{ readers, sources, causes []string }

// assessLag groups the links past the SLO, so that one lost region reads as one problem.
func assessLag(mesh []regionView) (findings []finding) {
	var gaps []gap
	var links int
	var allCauses []string
	for _, view := range mesh {
		sources, causes := behind(view, mesh)
		if len(sources) == 0 {
			continue
		}
		at := slices.IndexFunc(gaps, func(g gap) bool { return slices.Equal(g.sources, sources) })
		if at < 0 {
			at, gaps = len(gaps), append(gaps, gap{sources: sources})
		}
		gaps[at].readers, gaps[at].causes = append(gaps[at].readers, view.Name), append(gaps[at].causes, causes...)
		links, allCauses = links+len(sources), append(allCauses, causes...)
	}

	const meaning = "Lag is past the SLO or unknown. A retry that routing cannot send back may run twice; that is detected after the catch-up."
	if links > 0 && links == len(mesh)*(len(mesh)-1) {
		return []finding{{bad, "Every region is behind every other", meaning, allCauses}}
	}
	for _, g := range gaps {
		verb := "are"
		if len(g.readers) == 1 {
			verb = "is"
		}
		findings = append(findings, finding{bad, fmt.Sprintf("%s %s behind %s", list(g.readers), verb, list(g.sources)), meaning, g.causes})
	}
	return findings
}

// behind returns the regions that a region has just said it is behind.
func behind(view regionView, mesh []regionView) (sources, causes []string) {
	if !view.Fresh || view.Report.DatabaseError != "" {
		return nil, nil
	}
	for _, other := range mesh {
		link := replicate.PeerStatus{Error: "it is not a known peer"}
		if at := slices.IndexFunc(view.Report.Peers, func(p replicate.PeerStatus) bool { return p.Region == other.Name }); at >= 0 {
			link = view.Report.Peers[at]
		}
		if other.Name == view.Name || link.WithinSLO {
			continue
		}
		sources = append(sources, other.Name)
		if cause := cmp.Or(link.Error, link.ResyncReason); cause != "" {
			causes = append(causes, fmt.Sprintf("%s from %s: %s", view.Name, other.Name, cause))
		}
	}
	return sources, causes
}

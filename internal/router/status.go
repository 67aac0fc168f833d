package router

import "slices"

// Status is how a region routes at present. Its lists are sorted.
type Status struct {
	// DrainedTo is the region that an override sends this one's traffic to.
	DrainedTo string `json:"drained_to,omitempty"`
	// Asking lists the peers that are asked about keys: the lagging and the drained.
	Asking []string `json:"asking"`
	// Silent lists the peers whose breaker is open.
	Silent []string `json:"silent"`
}

// Status answers from memory.
func (rt *Router) Status() Status {
	lagging, targets := rt.Lagging(), rt.targets()
	status := Status{DrainedTo: targets[rt.Config.Region], Asking: []string{}, Silent: append([]string{}, rt.Silent()...)}
	for _, region := range rt.Config.Peers() {
		if targets[region] != "" || slices.Contains(lagging, region) {
			status.Asking = append(status.Asking, region)
		}
	}
	return status
}

package forward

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
	asking, _ := rt.PeersToAsk()
	return Status{DrainedTo: rt.targets()[rt.Config.Region], Asking: append([]string{}, asking...), Silent: append([]string{}, rt.silent()...)}
}

// PeersToAsk returns, sorted, the peers that routing asks about keys, and those of them that are drained.
func (rt *Router) PeersToAsk() (peers, drained []string) {
	lagging, targets := rt.Lagging(), rt.targets()
	for _, gate := range rt.gates {
		if targets[gate.peer] != "" {
			drained = append(drained, gate.peer)
		} else if !slices.Contains(lagging, gate.peer) {
			continue
		}
		peers = append(peers, gate.peer)
	}
	return peers, drained
}

// silent returns, sorted, the peers whose breaker is open.
func (rt *Router) silent() []string {
	return slices.DeleteFunc(rt.Config.Peers(), func(peer string) bool { return !rt.breakers[peer].open() })
}

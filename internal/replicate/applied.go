package replicate

// Applied counts the changes that this agent has merged from all peers. It does no I/O.
func (r *Replicator) Applied() (changes int64) {
	for _, l := range r.links {
		changes += l.applied.Load()
	}
	return changes
}

// Package routing decides which region serves a request. It does no I/O and
// reads no clock: [Decide] says what it needs to know next, and the caller
// finds out and asks again.
package routing

// State is how far a key has come in one region's table. A later state is
// better evidence of where a retry belongs.
type State uint8

// The states of a key. An expired row counts as Absent.
const (
	Absent State = iota
	Failed
	Pending
	Completed
)

// LookupResult is what one region's table shows for a key.
type LookupResult struct {
	// Unreachable means that the region could not be asked.
	Unreachable bool  `json:"-"`
	State       State `json:"state"`
	// Origin and Born identify the execution; Stamp is when State last changed.
	Origin string `json:"origin,omitempty"`
	Born   int64  `json:"born,omitempty"`
	Stamp  int64  `json:"stamp,omitempty"`
}

// Arrival is how a request came to this region.
type Arrival uint8

// A request that a peer has sent on is never sent on again.
const (
	FromClient Arrival = iota
	FromPeer
	// FromDrain is a request that a peer sent on because of an override.
	FromDrain
)

// Situation is all that a decision depends on.
type Situation struct {
	Region  string
	Arrival Arrival
	// Keyless is set for a request without a key, which only an override moves.
	Keyless bool
	// Quorum is set on a route whose new keys are put to a vote of the regions.
	Quorum bool
	// Lagging lists the peers whose lag is past the SLO.
	Lagging []string
	// Overrides maps each drained region to the undrained one that serves its traffic.
	Overrides map[string]string
	// Gateways lists the peers that requests can be forwarded to.
	Gateways []string
	// RefuseUnreachable is `on_unreachable: refuse`.
	RefuseUnreachable bool
	// Sightings holds, by region, the answers to the lookups made so far.
	Sightings map[string]LookupResult
}

// Action is what to do with a request.
type Action string

// Every action but Look is final.
const (
	// Look up the key in Decision.Ask, add the results, and decide again.
	// The first Completed result makes the rest unnecessary.
	Look Action = "look"
	// Serve the request here, after merging the key from Decision.Merge, if set.
	Serve   Action = "serve"
	Forward Action = "forward"
	Refuse  Action = "refuse"
)

// Reason says why. Its values appear in headers and as metric labels.
type Reason string

// The reasons for a decision.
const (
	InSync            Reason = "in_sync"
	NoKey             Reason = "no_key"
	Forwarded         Reason = "forwarded"
	Override          Reason = "override"
	CompletedHere     Reason = "completed_here"
	KnownHere         Reason = "known_here"
	NewKey            Reason = "new_key"
	PendingAtOrigin   Reason = "pending_at_origin"
	FoundAtPeer       Reason = "found_at_peer"
	MergedFromPeer    Reason = "merged_from_peer"
	PeerUnreachable   Reason = "peer_unreachable"
	OriginUnreachable Reason = "origin_unreachable"
	QuorumVote        Reason = "quorum_vote"
	QuorumHolder      Reason = "quorum_holder"
)

// Decision is the result of [Decide].
type Decision struct {
	Action Action
	Reason Reason
	// Region is the one that serves or, for a refusal, the one that cannot be reached.
	Region string
	Ask    []string
	Merge  string
}

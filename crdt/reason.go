package crdt

// Reason says why a compensation is owed in the way that it is. Receivers store these names.
type Reason string

// Only these two may be delivered without a person.
const (
	// Plain is for two rows that name two effects, where there is no provider to ask.
	Plain Reason = "plain"
	// Proven is for an effect that the provider lists beside the one that stands.
	Proven Reason = "proven"
)

// The client may hold the loser's answer, or may have meant to pay twice. No provider knows that.
const (
	DifferentRequest Reason = "different_request"
	BeforeAdoption   Reason = "before_adoption"
	UnseenWrite      Reason = "unseen_write"
	LoserEndedFirst  Reason = "loser_ended_first"
	LoserAnswered    Reason = "loser_answered"
	Relocked         Reason = "relocked"
	OrderUnknown     Reason = "order_unknown"
	CompletedTwice   Reason = "completed_twice"
	EffectChanged    Reason = "effect_changed"
	Declined         Reason = "declined"
)

// The rows do not show which effects exist. A provider's answer takes the place of each of these.
const (
	Provisional    Reason = "provisional"
	MoreThanTwo    Reason = "more_than_two"
	TakenOver      Reason = "taken_over"
	ErrorStatus    Reason = "error_status"
	WinnerDeleted  Reason = "winner_deleted"
	EffectMissing  Reason = "effect_missing"
	UnmappedState  Reason = "unmapped_state"
	MappingChanged Reason = "mapping_changed"
	ServerError    Reason = "server_error"
	LeaseExpired   Reason = "lease_expired"
	Panicked       Reason = "panic"
	TimedOut       Reason = "timeout"
	NoAnswer       Reason = "no_answer"
	RowLost        Reason = "row_lost"
	RegionRemoved  Reason = "region_removed"
	Restored       Reason = "restored"
)

// Only a provider's answer gives these.
const (
	NotTold         Reason = "not_told"
	DifferentAmount Reason = "different_amount"
	OtherUse        Reason = "other_use"
)

// Withdrawn is the reason of an item that a merge has closed.
const Withdrawn Reason = "withdrawn"

// Package compensation is the operator's side of a region's conflicts and
// compensations: listing, inspecting and deciding them. It needs only the
// region's database. Errors that a user can mend are *problem.Problem.
package compensation

import (
	"encoding/json"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/compensation/provider"
	"github.com/idemesh/idemesh/internal/keytable"
)

// Queue is one region's conflicts and compensations. It is safe for concurrent use.
type Queue struct{ pool *pgxpool.Pool }

// NewQueue reads and writes through a pool from db.Connect.
func NewQueue(pool *pgxpool.Pool) *Queue { return &Queue{pool} }

// State is how far a compensation has come.
type State string

// The states. Open and Overturned are only filters: the first matches all that
// still needs delivery or a person, the second Item.Overturned.
const (
	Queued     State = "queued"
	Held       State = "held"
	Done       State = "done"
	Dead       State = "dead"
	Dismissed  State = "dismissed"
	Open       State = "open"
	Overturned State = "overturned"
)

// Side is one of two rows that met.
type Side struct {
	Region string `json:"region"`
	// Row is {column: value}. Filter.Brief leaves it out.
	Row json.RawMessage `json:"row,omitempty"`
}

// Pair is a key and the rows that met under it.
type Pair struct {
	keytable.Named
	Loser Side `json:"loser"`
	// Winner is nil for an execution in doubt that nothing replaced.
	Winner *Side `json:"winner"`
}

// Conflict is two rows of which only one could stand. If the loser is owed a
// compensation, that has the same ID, in the loser's region.
type Conflict struct {
	ID         string    `json:"id"`
	Kind       crdt.Kind `json:"kind"`
	Rule       crdt.Rule `json:"rule"`
	DetectedAt time.Time `json:"detected_at"`
	Pair

	seq int64
}

// Item is a compensation.
type Item struct {
	ID     string      `json:"id"`
	Kind   crdt.Kind   `json:"kind"`
	State  State       `json:"state"`
	Reason crdt.Reason `json:"reason"`
	// WaitingFor is what keeps a queued item from going out, or a held one from being settled by the provider: see Explain.
	WaitingFor    string     `json:"waiting_for,omitempty"`
	CreatedAt     time.Time  `json:"created_at"`
	JudgedAt      time.Time  `json:"judged_at"`
	StateSince    time.Time  `json:"state_since"`
	NextAttemptAt *time.Time `json:"next_attempt_at,omitempty"`
	AttemptCount  int        `json:"attempt_count"`
	DecidedBy     string     `json:"decided_by,omitempty"`
	// Overturned is set from when LaterVerdict was learnt, after the item had
	// been sent, until a person has looked.
	Overturned   bool   `json:"overturned"`
	LaterVerdict string `json:"later_verdict,omitempty"`
	// Restored is set if a history that a restore has lost may have sent or dismissed it.
	Restored bool `json:"restored,omitempty"`
	// Effect is set if the item is about one that the provider lists. Standing is the one that stays, and UndoID what the receiver has answered.
	Effect   *provider.Effect `json:"effect,omitempty"`
	Standing *provider.Effect `json:"standing,omitempty"`
	UndoID   string           `json:"undo_id,omitempty"`
	// Manual is set if only a person can queue it, whatever its reason, as after a trial.
	Manual bool `json:"manual,omitempty"`
	Pair

	seq int64
}

// Detail is an item and all that has happened to it, oldest first.
type Detail struct {
	Item
	// Rule is what decided the item's conflict, if it has one.
	Rule crdt.Rule `json:"rule,omitempty"`
	Effects
	// AwaitedPeers have not been heard since the item was judged.
	AwaitedPeers []string `json:"awaited_peers"`
	// Actions are those that the item's state allows.
	Actions  []Action     `json:"actions"`
	Attempts []Attempt    `json:"attempts"`
	Evidence []Evidence   `json:"evidence"`
	Audit    []AuditEntry `json:"audit"`
	// Provider is nil unless it has been asked about the key, or is to be.
	Provider *Inquiry `json:"provider,omitempty"`
}

// Effects names the effect that an item undoes, and the one that it leaves. Each is empty unless the provider or a row names it.
type Effects struct {
	Undoes string `json:"undoes,omitempty"`
	Leaves string `json:"leaves,omitempty"`
}

// Inquiry is what the provider has last said of a key.
type Inquiry struct {
	// AnsweredAt is nil until it has listed the Effects.
	AnsweredAt *time.Time        `json:"answered_at"`
	Effects    []provider.Effect `json:"effects"`
	// Failure is why its last answer was of no use, or empty.
	Failure string `json:"failure,omitempty"`
}

// Attempt is one try at delivery.
type Attempt struct {
	Number int `json:"number"`
	// Via is webhook or sql.
	Via        string      `json:"via"`
	Kind       crdt.Kind   `json:"kind"`
	Reason     crdt.Reason `json:"reason"`
	StartedAt  time.Time   `json:"started_at"`
	FinishedAt *time.Time  `json:"finished_at"`
	// Outcome is delivered, failed, or unknown while in flight and after a crash.
	Outcome string `json:"outcome"`
	Status  int    `json:"status,omitempty"`
	Detail  string `json:"detail"`
}

// Evidence is a late write of a handler whose execution is in doubt.
type Evidence struct {
	// Operation is update, with the row as it would have been, or delete.
	Operation string          `json:"operation"`
	Row       json.RawMessage `json:"row,omitempty"`
	WrittenAt time.Time       `json:"written_at"`
}

// AuditEntry is one change to an item, other than by an attempt.
type AuditEntry struct {
	At time.Time `json:"at"`
	// Action is an Action, a merge's rejudge, overturn, reopen or restore, the provider's settle, or a setting's hold.
	Action Action `json:"action"`
	Actor  string `json:"actor"`
	From   State  `json:"from_state"`
	To     State  `json:"to_state"`
	Note   string `json:"note"`
}

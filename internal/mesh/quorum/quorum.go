// Package quorum lets a region run a key only once a majority of regions have
// granted it. A [Bidder] asks for grants, in whichever process serves requests.
// A [Voter], in the agent, gives them. Package protocol makes the decisions.
package quorum

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/mesh/quorum/protocol"
)

// Options describe a process's place in the mesh. All but Registerer and Started are required.
type Options struct {
	Region string
	Peers  []string
	// Pool reaches the region's own database.
	Pool *pgxpool.Pool
	Node *peer.Node
	// Timeout bounds the wait for a region's answer.
	Timeout    time.Duration
	Logger     *slog.Logger
	Registerer prometheus.Registerer
	// Started is when the process began, by default now. A voter frees the unused bids from before.
	Started time.Time
}

func (o Options) roster() protocol.Roster {
	return slices.Sorted(slices.Values(append([]string{o.Region}, o.Peers...)))
}

// register adds a metric, or returns the one that another bidder of this process has added.
func register[C prometheus.Collector](registerer prometheus.Registerer, metric C) C {
	if registerer == nil {
		return metric
	}
	if known, ok := errors.AsType[prometheus.AlreadyRegisteredError](registerer.Register(metric)); ok {
		if same, ok := known.ExistingCollector.(C); ok {
			return same
		}
	}
	return metric
}

// The calls that a Voter answers. Each is safe to repeat.
const (
	callAsk   = "quorum/ask"
	callFree  = "quorum/free"
	callGreet = "quorum/greet"
	callList  = "quorum/list"
)

// digest stands for a key. It is short whatever the key's length.
type digest string

func digestOf(key keytable.Key) digest {
	sum := sha256.Sum256([]byte(key))
	return digest(base64.RawURLEncoding.EncodeToString(sum[:18]))
}

// newExecution returns a unique name that sorts by age.
func newExecution(start time.Time) string {
	return fmt.Sprintf("%s-%.13s", executionsFrom(start), rand.Text())
}

// executionsFrom sorts after every execution that started before t, and before all others.
func executionsFrom(t time.Time) string { return fmt.Sprintf("%013x", t.UnixMicro()) }

func startOf(execution string) time.Time {
	hex, _, _ := strings.Cut(execution, "-")
	micros, _ := strconv.ParseInt(hex, 16, 64)
	return time.UnixMicro(micros)
}

// entry is a grant and its key.
type entry struct {
	Key digest `json:"key"`
	protocol.Grant
	// Text is the key itself. Freed grants leave it out, and stored ones may lack it.
	Text keytable.Key `json:"text,omitempty"`
}

func (e entry) givenBack() entry { return entry{Key: e.Key, Grant: e.GivenBack()} }
func (e entry) ended() entry     { return entry{Key: e.Key, Grant: e.Ended()} }

// question asks for a grant.
type question struct {
	entry
	// Now is the bidder's clock. A grant has expired only when the voter's
	// agrees, so one clock that runs fast frees nothing early.
	Now int64 `json:"now"`
}

// questions is one call's worth.
type questions struct {
	question
	More []question `json:"more,omitempty"`
}

// answers has a vote for each question.
type answers struct {
	protocol.Vote
	More []protocol.Vote `json:"more"`
}

// greeting gives a peer the sender's incarnation, and its beat: a counter that only a rewound database lowers.
type greeting struct {
	Incarnation int64 `json:"incarnation"`
	Beat        int64 `json:"beat"`
}

// reply answers a greeting, once that is durable.
type reply struct {
	Standing protocol.Standing `json:"standing"`
	// Beat is the highest ever heard from the sender.
	Beat int64 `json:"beat"`
}

// page is part of a region's grants, and its standing after they were read.
type page struct {
	Entries  []entry           `json:"entries"`
	Standing protocol.Standing `json:"standing"`
}

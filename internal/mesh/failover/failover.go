// Package failover is what an operator does with overrides: weigh one, set it,
// clear it, and see it reach every region.
package failover

import (
	"context"
	"crypto/rand"
	"net/http"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/mesh/failover/override"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/problem"
)

// Options are a Service's parts.
type Options struct {
	Config *config.Config
	Store  *ledger.Store
	Book   *override.Book
	Node   *peer.Node
	// Lag answers from memory; false means unknown.
	Lag func(peer string) (time.Duration, bool)
}

// Service needs neither the drained region nor its own database. It is safe for concurrent use.
type Service struct {
	Options
	// recording keeps two operators here from closing a loop between them.
	recording sync.Mutex
}

// New returns a service that answers its peers. It needs Run.
func New(opts Options) *Service {
	s := &Service{Options: opts}
	swapEvents.Serve(s.Node, s)
	readExposure.Serve(s.Node, s)
	return s
}

// SetRequest asks that To serve the traffic of From.
type SetRequest struct {
	From   string `json:"from"`
	To     string `json:"to"`
	Reason string `json:"reason"`
	Author string `json:"author"`
	// TTL is a duration such as "1h". Without it the override stands until cleared.
	TTL string `json:"ttl,omitempty"`
	// Force accepts a target that does not answer.
	Force bool `json:"force,omitempty"`
	// Replaces, if set, is the id of From's override as the author saw it, or empty if there was none. The change is refused if another stands.
	Replaces *string `json:"replaces,omitempty"`
}

// ClearRequest gives From its traffic back.
type ClearRequest struct {
	From   string `json:"from"`
	Reason string `json:"reason,omitempty"`
	Author string `json:"author"`
	// Replaces is as in a SetRequest.
	Replaces *string `json:"replaces,omitempty"`
}

// Outcome says how far a change has come, and what stands after it.
type Outcome struct {
	Event override.Event `json:"event"`
	// Replaced is the override that the change has ended, if any.
	Replaced override.Event `json:"replaced,omitzero"`
	Regions  []Receipt      `json:"regions"`
	override.Listing
}

// Set records an override and hands it to every region that answers.
func (s *Service) Set(ctx context.Context, r SetRequest) (Outcome, error) {
	if err := checkNote(r.Author, r.Reason); err != nil {
		return Outcome{}, err
	}
	if strings.TrimSpace(r.Reason) == "" {
		return Outcome{}, badRequest("Give a reason, for the audit trail.")
	}
	ttl, err := time.ParseDuration(r.TTL)
	if r.TTL != "" && (err != nil || ttl <= 0) {
		return Outcome{}, badRequest("The ttl must be a duration above zero, such as 90m or 24h.")
	}
	target, err := s.target(r.From, r.To)
	if err != nil {
		return Outcome{}, err
	}
	if !r.Force {
		if err := s.checkAlive(ctx, target); err != nil {
			return Outcome{}, err
		}
	}
	event := override.Event{From: r.From, To: r.To, Reason: r.Reason, Author: r.Author}
	if ttl > 0 {
		event.ExpiresAt = now().Add(ttl).Truncate(time.Microsecond)
	}
	return s.publish(ctx, event, r.Replaces, func() error {
		_, err := s.target(r.From, r.To)
		return err
	})
}

// Clear ends an override, also that of a region that has since been removed.
func (s *Service) Clear(ctx context.Context, r ClearRequest) (Outcome, error) {
	if err := checkNote(r.Author, r.Reason); err != nil {
		return Outcome{}, err
	}
	return s.publish(ctx, override.Event{From: r.From, Reason: r.Reason, Author: r.Author}, r.Replaces, func() error {
		if s.Book.State().Of(r.From).ID != "" {
			return nil
		}
		if err := s.checkRegion(r.From); err != nil {
			return err
		}
		return problem.New(http.StatusNotFound, "no-override", "Region %s has no override, as far as %s knows.", r.From, s.Config.Region)
	})
}

func (s *Service) publish(ctx context.Context, event override.Event, replaces *string, check func() error) (Outcome, error) {
	// Another of this region's agents may have stored a change a moment ago.
	s.exchangeWith(ctx, s.Config.Region)
	outcome, err := s.record(event, replaces, check)
	if err == nil {
		outcome.Regions = s.Exchange(context.WithoutCancel(ctx))
		outcome.Listing = s.Book.State().Listing
	}
	return outcome, err
}

func (s *Service) record(event override.Event, replaces *string, check func() error) (Outcome, error) {
	s.recording.Lock()
	defer s.recording.Unlock()
	old := s.Book.State().Of(event.From)
	if replaces != nil && *replaces != old.ID {
		now := "none stands"
		if old.ID != "" {
			now = old.String()
		}
		return Outcome{}, problem.New(http.StatusConflict, "override-changed", "The override of %.40s has changed since it was shown: %s. Look once more.", event.From, now)
	}
	if err := check(); err != nil {
		return Outcome{}, err
	}
	event.ID, event.SetIn, event.SetAt = rand.Text(), s.Config.Region, now()
	if known := s.Book.Events(); len(known) > 0 && !event.SetAt.After(known[0].SetAt) {
		event.SetAt = known[0].SetAt.Add(time.Microsecond)
	}
	s.Book.Add([]override.Event{event})
	return Outcome{Event: event, Replaced: old}, nil
}

// now is as precise as Postgres, so that a stored event sorts like its original.
func now() time.Time { return time.Now().UTC().Truncate(time.Microsecond) }

// target returns the region that would serve from's traffic: to, unless that is drained too.
func (s *Service) target(from, to string) (string, error) {
	for _, region := range []string{from, to} {
		if err := s.checkRegion(region); err != nil {
			return "", err
		}
	}
	next := map[string]string{}
	for _, e := range s.Book.State().InForce {
		next[e.From] = e.To
	}
	chain := []string{from, to}
	for ; to != from && next[to] != ""; to = next[to] {
		chain = append(chain, next[to])
	}
	if to == from {
		return "", problem.New(http.StatusConflict, "override-loop",
			"That would be a loop: %s. Choose another target, or clear an override first.", strings.Join(chain, " -> "))
	}
	return to, nil
}

func (s *Service) checkRegion(region string) error {
	if _, known := s.Config.Regions[region]; !known {
		return problem.New(http.StatusBadRequest, "unknown-region", "There is no region %.40q. Choose from %s.", region, strings.Join(s.Config.RegionNames(), ", "))
	}
	return nil
}

const maxAuthor, maxReason = 200, 1000

func checkNote(author, reason string) error {
	switch {
	case strings.TrimSpace(author) == "":
		return badRequest("Give an author, for the audit trail.")
	case utf8.RuneCountInString(author) > maxAuthor || utf8.RuneCountInString(reason) > maxReason:
		return badRequest("The author may have %d characters and the reason %d.", maxAuthor, maxReason)
	case strings.ContainsRune(author+reason, 0):
		return badRequest("The author and the reason may not hold a NUL character.")
	}
	return nil
}

func badRequest(format string, args ...any) error {
	return problem.New(http.StatusBadRequest, "bad-request", format, args...)
}

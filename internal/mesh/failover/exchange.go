package failover

import (
	"context"
	"time"

	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/mesh/failover/override"
	"github.com/idemesh/idemesh/internal/mesh/peer"
)

const (
	checkEvery = 500 * time.Millisecond
	// repeatEvery reaches a peer that has lost what it once took.
	repeatEvery = 30 * time.Second
)

// Receipt is one region's answer to a change.
type Receipt struct {
	Region string `json:"region"`
	// Taken means that its agent routes by the change; Stored, that its database holds it.
	Taken  bool   `json:"taken"`
	Stored bool   `json:"stored"`
	Error  string `json:"error,omitempty"`
}

type exchanged struct {
	Events     []override.Event `json:"events"`
	StoreError string           `json:"store_error,omitempty"`
}

var swapEvents = peer.Procedure[*Service, []override.Event, exchanged]{Name: "failover/exchange", Do: (*Service).answerExchange}

// Exchange swaps overrides with every region at once.
func (s *Service) Exchange(ctx context.Context) []Receipt {
	regions := s.Config.RegionNames()
	receipts := make([]Receipt, len(regions))
	peer.Each(regions, func(i int, region string) { receipts[i] = s.exchangeWith(ctx, region) })
	return receipts
}

func (s *Service) exchangeWith(ctx context.Context, region string) Receipt {
	ctx, cancel := context.WithTimeout(ctx, 2*s.Config.Routing.LookupTimeout) // A call and a write.
	defer cancel()
	answer, err := swapEvents.Ask(ctx, s.Node, s, region, s.Book.Events())
	if err != nil {
		return Receipt{Region: region, Error: err.Error()}
	}
	s.Book.Add(answer.Events)
	return Receipt{Region: region, Taken: true, Stored: answer.StoreError == "", Error: answer.StoreError}
}

func (s *Service) answerExchange(ctx context.Context, events []override.Event) (answer exchanged, _ error) {
	s.Book.Add(events)
	ctx, cancel := context.WithTimeout(ctx, s.Config.Routing.LookupTimeout)
	defer cancel()
	if err := s.Book.Sync(ctx); err != nil {
		answer.StoreError = err.Error()
	}
	answer.Events = s.Book.Events()
	return answer, nil
}

// Run passes what this region learns on to each peer, until the peer has taken it.
func (s *Service) Run(ctx context.Context) {
	peer.Each(s.Config.Peers(), func(_ int, region string) { s.keepInformed(ctx, region) })
}

func (s *Service) keepInformed(ctx context.Context, region string) {
	var taken uint64
	var takenAt time.Time
	loop.Tick(ctx, checkEvery, func() {
		revision := s.Book.Revision()
		if (revision != taken || time.Since(takenAt) > repeatEvery) && s.exchangeWith(ctx, region).Taken {
			taken, takenAt = revision, time.Now()
		}
	})
}

package failover

import (
	"context"
	"sync"
	"time"

	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/mesh/failover/override"
	"github.com/idemesh/idemesh/internal/mesh/peer"
)

const (
	exchangeCall = "failover/exchange"
	checkEvery   = 500 * time.Millisecond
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

// Exchange swaps overrides with every region at once.
func (s *Service) Exchange(ctx context.Context) []Receipt {
	regions := s.Config.RegionNames()
	receipts := make([]Receipt, len(regions))
	var asking sync.WaitGroup
	for i, region := range regions {
		asking.Go(func() { receipts[i] = s.exchangeWith(ctx, region) })
	}
	asking.Wait()
	return receipts
}

func (s *Service) exchangeWith(ctx context.Context, region string) Receipt {
	ctx, cancel := context.WithTimeout(ctx, 2*s.Config.Routing.LookupTimeout) // A call and a write.
	defer cancel()
	var answer exchanged
	var err error
	if region == s.Config.Region {
		answer, err = s.answerExchange(ctx, region, nil)
	} else {
		answer, err = peer.Call[exchanged](ctx, s.Node, region, exchangeCall, s.Book.Events())
	}
	if err != nil {
		return Receipt{Region: region, Error: err.Error()}
	}
	s.Book.Add(answer.Events)
	return Receipt{Region: region, Taken: true, Stored: answer.StoreError == "", Error: answer.StoreError}
}

func (s *Service) answerExchange(ctx context.Context, _ string, events []override.Event) (answer exchanged, _ error) {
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
	var peers sync.WaitGroup
	for _, region := range s.Config.Peers() {
		peers.Go(func() { s.keepInformed(ctx, region) })
	}
	peers.Wait()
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

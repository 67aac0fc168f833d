package verify

import (
	"context"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/mesh/replicate"
)

const (
	// RestFactor keeps comparisons under 2% of a core. A region serves its peers' as well as its own.
	RestFactor = 120
	// longestPause keeps one comparison that waited for a lock from putting off the next for days.
	longestPause = 6 * time.Hour
)

// Schedule has the leading agent compare its region with each peer, and merge what differs.
type Schedule struct {
	*Verifier
	replicator *replicate.Replicator
	logger     *slog.Logger
	repaired   prometheus.Counter
}

// NewSchedule returns a schedule. It needs Run.
func NewSchedule(v *Verifier, replicator *replicate.Replicator, logger *slog.Logger, registerer prometheus.Registerer) *Schedule {
	return &Schedule{v, replicator, logger, promauto.With(registerer).NewCounter(prometheus.CounterOpts{
		Name: "idemesh_repaired_keys_total", Help: "Keys that background verification found different and merged.",
	})}
}

// Run verifies every replication.verify_every, until ctx ends.
func (s *Schedule) Run(ctx context.Context) {
	every := s.Config.Replication.VerifyEvery
	for pause := every; every > 0 && loop.Sleep(ctx, pause); {
		var took time.Duration
		for _, region := range s.Config.Peers() {
			// What a lagging peer has yet to send is no difference.
			if lag, known := s.replicator.Lag(region); !s.replicator.Leading() || !known || lag > maxInFlight {
				continue
			}
			start := time.Now()
			if err := s.repairFrom(ctx, region); err == nil {
				took += time.Since(start)
			} else if ctx.Err() == nil {
				s.logger.Warn("cannot verify", "peer", region, "error", err.Error())
			}
		}
		pause = pauseAfter(every, took)
	}
}

// pauseAfter keeps to a period that the user has chosen, whatever it costs.
func pauseAfter(every, took time.Duration) time.Duration {
	if every != config.DefaultVerifyEvery {
		return every
	}
	return min(max(every, RestFactor*took), longestPause)
}

func (s *Schedule) repairFrom(ctx context.Context, region string) error {
	var scanning bool // The writer is then comparing the table itself.
	if err := s.Store.Pool().QueryRow(ctx, "SELECT EXISTS (SELECT FROM idemesh.tables WHERE scan <> 'done')").Scan(&scanning); err != nil || scanning {
		return err
	}
	_, err := s.compare(ctx, [2]string{s.Config.Region, region}, func(found []Difference) error {
		if _, err := ask(ctx, s.Verifier, pullKeys, s.Config.Region, pullOrder{region, keysOf(found)}); err != nil {
			return err
		}
		s.repaired.Add(float64(len(found)))
		s.logger.Info("merged keys that differed", "peer", region, "keys", len(found))
		return nil
	})
	return err
}

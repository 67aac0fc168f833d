package failover

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/problem"
)

// countTimeout bounds a scan of the application's table.
const countTimeout = 2 * time.Second

var readExposure = peer.Procedure[*Service, string, exposure]{Name: "failover/exposure", Do: (*Service).exposureHere}

// Risk is what an operator should know before setting an override.
type Risk struct {
	From string `json:"from"`
	// To is the region that would serve: the end of the chain, if the one asked for is drained.
	To string `json:"to"`
	// A region answers if both its agent and its database do.
	FromAnswers bool `json:"from_answers"`
	ToAnswers   bool `json:"to_answers"`
	// LagSeconds is how far To is behind From. Nil means unknown, here and below.
	LagSeconds *float64 `json:"lag_seconds"`
	// PendingKeys began in From and have not ended, by its own count or else by that of To.
	PendingKeys *int64 `json:"pending_keys"`
	// Replaces is the id of From's present override, or empty. It is for the SetRequest.
	Replaces string   `json:"replaces"`
	Warnings []string `json:"warnings"`
}

// exposure is one region's view of the region that is to be drained.
type exposure struct {
	LagSeconds  *float64 `json:"lag_seconds"`
	PendingKeys *int64   `json:"pending_keys"`
}

// Risk weighs an override without setting it. It refuses what Set would refuse even by force.
func (s *Service) Risk(ctx context.Context, from, to string) (Risk, error) {
	target, err := s.target(from, to)
	if err != nil {
		return Risk{}, err
	}
	var atFrom exposure
	var fromErr error
	var asking sync.WaitGroup
	asking.Go(func() { atFrom, fromErr = s.exposureAt(ctx, from, from) })
	atTarget, targetErr := s.exposureAt(ctx, target, from)
	asking.Wait()

	old := s.Book.State().Of(from)
	risk := Risk{
		From: from, To: target, FromAnswers: fromErr == nil, ToAnswers: targetErr == nil,
		LagSeconds: atTarget.LagSeconds, PendingKeys: cmp.Or(atFrom.PendingKeys, atTarget.PendingKeys),
		Replaces: old.ID, Warnings: []string{},
	}
	warn := func(applies bool, format string, args ...any) {
		if applies {
			risk.Warnings = append(risk.Warnings, fmt.Sprintf(format, args...))
		}
	}
	warn(old.ID != "", "This replaces an override: %s.", old)
	warn(target != to, "%s is drained too, so %s would serve the traffic.", to, target)
	warn(targetErr != nil, "%s does not answer, so the traffic may find nobody to serve it (%v).", target, targetErr)
	warn(fromErr != nil, "%s does not answer. A key that it served and %s has not received will run again if it is retried.", from, target)
	warn(risk.PendingKeys != nil && *risk.PendingKeys > 0, "Keys pending in %s may still complete there after %s has taken them over.", from, target)
	warn(s.hasQuorumKeys(ctx), "On quorum routes only new keys move. A key that %s holds waits for that region, or for `idemesh keys release`, unless its completed row has replicated.", from)
	warn(s.Config.Regions[target].Gateway == "", "regions.%s.gateway is not set, so requests that arrive in %s are still served there.", target, from)
	return risk, nil
}

// hasQuorumKeys also looks for grants, since the middleware's routes are not in the configuration.
func (s *Service) hasQuorumKeys(ctx context.Context) (found bool) {
	if slices.ContainsFunc(s.Config.Gateway.Routes, func(r config.Route) bool { return r.Consistency == config.ConsistencyQuorum }) {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, s.Config.Routing.LookupTimeout)
	defer cancel()
	return s.Store.Pool().QueryRow(ctx, "SELECT EXISTS (SELECT FROM idemesh.quorum_grants)").Scan(&found) == nil && found
}

func (s *Service) checkAlive(ctx context.Context, target string) error {
	if _, err := s.exposureAt(ctx, target, ""); err != nil {
		return problem.New(http.StatusConflict, "target-dead", "Region %s does not answer (%v). Choose another target, or force it.", target, err)
	}
	return nil
}

func (s *Service) exposureAt(ctx context.Context, region, from string) (exposure, error) {
	ctx, cancel := context.WithTimeout(ctx, countTimeout+2*s.Config.Routing.LookupTimeout)
	defer cancel()
	return readExposure.Ask(ctx, s.Node, s, region, from)
}

// exposureHere only checks the database if from is empty.
func (s *Service) exposureHere(ctx context.Context, from string) (e exposure, err error) {
	if err := s.Store.Pool().Ping(ctx); err != nil || from == "" {
		return e, err
	}
	if lag, known := s.Lag(from); known {
		e.LagSeconds = new(lag.Seconds())
	}
	ctx, cancel := context.WithTimeout(ctx, countTimeout)
	defer cancel()
	var pending int64
	count := func(records []ledger.Record) error {
		for _, r := range records {
			if r.Shown != nil && r.Shown.Origin == from && r.Shown.Expiry > r.Now {
				pending++
			}
		}
		return nil
	}
	tables, err := s.Store.Tables(ctx)
	for _, t := range tables {
		if err == nil {
			_, err = s.Store.Find(ctx, t, fmt.Sprintf("%s = %d", t.StateSQL("t"), crdt.Pending), math.MaxInt32, count)
		}
	}
	// A table too large to count must not hold up a failover.
	if err == nil {
		e.PendingKeys = &pending
	}
	return e, nil
}

package demo

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"time"

	"github.com/idemesh/idemesh/internal/loop"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
)

// invite tells the audience how to look around.
func (s *stage) invite() error {
	s.heading("The regions keep running, with traffic and a short cut now and then. Ctrl-C stops them.")
	for _, site := range s.sites {
		file, err := site.ConfigFile()
		if err != nil {
			return err
		}
		s.heading("%s", site.Name)
		s.say("database     %s", site.DB.URL(pgserver.Owner))
		s.say("application  %s/payments", site.appURL)
		s.say("gateway      %s/payments", site.GatewayURL())
		s.say("enforced     %s", site.enforcedURL())
		s.say("agent        %s", site.AgentURL())
		s.say("config       %s", file)
		s.say("log          %s", site.LogFile())
	}
	file, err := s.us.ConfigFile()
	s.heading("The dashboard is at %s/", s.us.AgentURL())
	s.heading("Try, in another terminal:")
	s.say("%s status --config %s", os.Args[0], file)
	s.say(`curl -i %s/payments -H 'Idempotency-Key: mine' -d '{"cents": 500}'`, s.us.appURL)
	s.say("%s", s.us.curlToEnforced())
	s.say("psql '%s' -c 'SELECT kind, state, key FROM idemesh.compensations'\n", s.us.DB.URL(pgserver.Owner))
	return err
}

const (
	trafficPace = 200 * time.Millisecond
	// Of every cutEvery payments, the last cutFor are made during a cut.
	cutEvery = 300
	cutFor   = 25
)

// keepBusy makes payments until ctx ends. The audience may break what it
// likes, so a failure is only reported.
func (s *stage) keepBusy(ctx context.Context) {
	var lastComplaint time.Time
	for n := 1; loop.Sleep(ctx, trafficPace); n++ {
		if err := s.makeTraffic(ctx, n); err != nil && ctx.Err() == nil && time.Since(lastComplaint) > 10*time.Second {
			lastComplaint = time.Now()
			s.say("%s %v", time.Now().Format(time.TimeOnly), err)
		}
	}
}

func (s *stage) makeTraffic(ctx context.Context, n int) error {
	key := fmt.Sprintf("order-%d", 1000+n)
	order := rand.Perm(len(s.sites))
	here, there := s.sites[order[0]], s.sites[order[1]]
	_, err := pay(ctx, here.appURL+"/payments", key)
	switch n % cutEvery {
	case cutEvery - cutFor:
		s.mesh.Isolate(there.Region)
		s.say("%s %s is cut off, and a client retries there.", time.Now().Format(time.TimeOnly), there.Name)
		key += "-retried"
		if _, err = pay(ctx, here.appURL+"/payments", key); err == nil {
			_, err = pay(ctx, there.appURL+"/payments", key)
		}
	case 0:
		s.say("%s The links heal. %d payments so far.", time.Now().Format(time.TimeOnly), n)
		return errors.Join(err, s.mesh.Heal())
	}
	return err
}

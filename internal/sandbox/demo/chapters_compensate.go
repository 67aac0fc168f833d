package demo

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/demo/payments"
)

// paidTwice is the key of the order that is followed from the cut to the refund.
const paidTwice = "order-2"

const refundedSQL = "SELECT id FROM charges WHERE key = $1 AND refunded = cents"

func (s *stage) replicateKey(ctx context.Context) {
	const key = "order-1"
	paid := mustPay(ctx, s.us.appURL+"/payments", key)
	s.say("A client pays %s in %s, which makes charge %s.", key, s.us.Name, paid.ID)
	must(s.mesh.CatchUp(ctx))
	retry := mustPay(ctx, s.eu.appURL+"/payments", key)
	if retry.Charge != paid.Charge {
		fail("the retry was answered with %s", retry.ID)
	}
	s.expectAnswer(ctx, key, paid)
	s.expectCharges(ctx, key, paid)
	s.say("It retries in %s, which has the key by now and replays %s. One charge.", s.eu.Name, retry.ID)
}

func (s *stage) chargeTwice(ctx context.Context) {
	s.mesh.Isolate(s.eu.Region)
	s.say("%s loses its links to the other regions.", s.eu.Name)
	s.first = mustPay(ctx, s.us.appURL+"/payments", paidTwice)
	s.say("A client pays %s in %s, which makes charge %s. The answer is lost.", paidTwice, s.us.Name, s.first.ID)
	s.second = mustPay(ctx, s.eu.appURL+"/payments", paidTwice)
	s.expectCharges(ctx, paidTwice, s.first, s.second)
	s.say("It retries in %s, which has not heard of the key and makes charge %s.", s.eu.Name, s.second.ID)
}

func (s *stage) heal(ctx context.Context) {
	must(s.mesh.Heal())
	s.say("The agents reconnect and merge what they missed.")
	must(s.mesh.Converge(ctx))
	s.expectAnswer(ctx, paidTwice, s.second)
	s.say("All three tables are equal. For %s they hold %s: the later charge,", paidTwice, s.second.ID)
	s.say("whose answer the client has.")
}

func (s *stage) findCompensation(ctx context.Context) {
	s.expect(ctx, []string{fmt.Sprintf("%s duplicate plain %s %s", s.us.Name, s.first.ID, s.second.ID)}, `
		SELECT concat_ws(' ', kind, reason, loser #>> '{row,response,charge_id}', winner #>> '{row,response,charge_id}')
		FROM idemesh.compensations WHERE state IN ('queued', 'done') OR key->>'key' = $1`, paidTwice)
	s.say("%s made the charge that lost, so its idemesh.compensations has one row:", s.us.Name)
	s.say("a duplicate of %s; undo %s, keep %s. The other regions owe nothing.", paidTwice, s.first.ID, s.second.ID)
}

func (s *stage) refund(ctx context.Context) {
	s.say("Once it has heard from every region, the agent of %s sends the application a signed webhook.", s.us.Name)
	s.await(ctx, []string{s.us.Name + " done"}, "SELECT state FROM idemesh.compensations WHERE key->>'key' = $1", paidTwice)
	s.expect(ctx, []string{s.us.Name + " repeated"}, "SELECT CASE WHEN calls > 1 THEN 'repeated' ELSE 'once' END FROM webhooks")
	s.expect(ctx, []string{fmt.Sprintf("%s %s %d", s.us.Name, s.first.ID, s.first.Cents)}, "SELECT id || ' ' || refunded FROM charges WHERE refunded > 0")
	s.say("The application refunds %s, but its answer is lost, so the agent sends the webhook again.", s.first.ID)
	s.say("The id is the same, and the application does nothing more. Two charges, one refund.")
}

func (s *stage) settleCrash(ctx context.Context) {
	const key = "order-crashed"
	for _, site := range s.sites {
		// A handler that only looks lost now does no harm, so the story need not wait long for one.
		site.Config.Lease = 3 * time.Second
		site.Config.Compensation.Provider = config.Provider{
			URL: site.appURL + "/effects", Secret: site.Config.Compensation.Webhook.Secret, SettleAfter: 3 * time.Second, ReconcileEvery: 10 * time.Second,
		}
		must(errors.Join(site.Stop(), site.Start(ctx)))
	}
	must(s.mesh.CatchUp(ctx))
	s.say("The agents get compensation.provider: an endpoint that lists the charges of a key.")

	s.mesh.Isolate(s.eu.Region)
	_, crash := pay(ctx, s.us.appURL+"/payments", key, payments.CrashHeader)
	charges, err := s.us.query(ctx, "SELECT id FROM charges WHERE key = $1", key)
	must(err)
	if crash == nil || len(charges) != 1 {
		fail("the request did not crash after one charge, and made %q", charges)
	}
	lost := charges[0]
	s.say("%s is cut off. A client pays %s in %s, whose handler makes charge %s and crashes.", s.eu.Name, key, s.us.Name, lost)
	retry := mustPay(ctx, s.eu.appURL+"/payments", key)
	must(s.mesh.Heal())
	s.say("The retry in %s makes charge %s. The link heals, but no row names %s.", s.eu.Name, retry.ID, lost)

	s.await(ctx, []string{s.us.Name + " dismissed lease_expired provider", fmt.Sprintf("%s done proven %s %s", s.us.Name, lost, retry.ID)},
		"SELECT concat_ws(' ', state, reason, decided_by, effect->>'id', standing->>'id') FROM idemesh.compensations WHERE key->>'key' = $1", key)
	s.expectAnswer(ctx, key, retry)
	s.expect(ctx, []string{s.us.Name + " " + lost}, refundedSQL, key)
	s.say("The crashed run is in doubt, so %s asks the provider, which lists both charges.", s.us.Name)
	s.say("%s is refunded, and %s stands. Nobody had to look it up.", lost, retry.ID)
}

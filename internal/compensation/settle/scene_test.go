package settle_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

const settleAfter = 2 * time.Second

type region = *meshtest.Region

// scene is a mesh and its bank. A region's charge for a key has the id region-key.
type scene struct {
	*meshtest.Mesh
	*bank
	t *testing.T
}

func start(t *testing.T, options meshtest.Options) *scene {
	t.Parallel()
	s, configure := &scene{t: t, bank: newBank(t)}, options.Configure
	options.Regions, options.Mapping.Effect = max(options.Regions, 2), cmp.Or(options.Mapping.Effect, "response.charge")
	options.Configure = func(c *config.Config) {
		c.Lease, c.LagSLO = settleAfter, 400*time.Millisecond
		c.Compensation.Webhook.URL, c.Compensation.Webhook.Secret = s.url, secret
		if s.withProvider(c); configure != nil {
			configure(c)
		}
	}
	s.Mesh = meshtest.Start(t, options)
	return s
}

func (s *scene) withProvider(c *config.Config) {
	c.Compensation.Provider = config.Provider{URL: s.url, Secret: secret, SettleAfter: settleAfter}
}

func withoutProvider(c *config.Config) { c.Compensation.Provider = config.Provider{} }

func (s *scene) restart(configure func(*config.Config)) {
	s.Stop()
	for _, r := range s.Regions {
		configure(r.Config)
		r.Start()
	}
}

func claim(r region, key string) {
	r.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('shop', 'pay', $1, 'h')", key)
}

func update(r region, key, set string) {
	r.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET "+set+" WHERE key = $1", key)
}

func complete(r region, key, effect string) {
	r.DB.Exec(pgtest.App, `UPDATE idempotency_keys SET state = 'completed', status_code = 201, response = answer, response_body = convert_to(answer::text, 'UTF8')
		FROM jsonb_build_object('charge', $2::text, 'card', 'the card number') answer WHERE key = $1`, key, effect)
}

func remove(r region, key string) {
	r.DB.Exec(pgtest.App, "DELETE FROM idempotency_keys WHERE key = $1", key)
}

// crash is a run that charges, and never reports.
func (s *scene) crash(r region, key string) {
	claim(r, key)
	s.charge(key, r.Name+"-"+key, time.Now())
}

func (s *scene) pay(r region, key string) {
	s.crash(r, key)
	complete(r, key, r.Name+"-"+key)
}

// payTwice needs the feeds to be cut. The charge of a loses.
func (s *scene) payTwice(keys ...string) {
	for _, key := range keys {
		s.pay(s.A, key)
		s.pay(s.B, key)
	}
}

func (s *scene) race(keys ...string) {
	s.CutFeeds()
	s.payTwice(keys...)
	s.Heal()
}

func queue(r region) *compensation.Queue { return compensation.NewQueue(r.DB.Pool(pgtest.Agent)) }

func (s *scene) items(r region, key string) []compensation.Item {
	s.t.Helper()
	page, err := queue(r).Items(s.t.Context(), compensation.Filter{Key: key})
	must(s.t, err)
	return page.Items
}

// item returns the item of an effect, or of an execution for "run".
func (s *scene) item(r region, key, about string) compensation.Detail {
	s.t.Helper()
	for _, item := range s.items(r, key) {
		if subject(item) == about {
			detail, err := queue(r).Item(s.t.Context(), item.ID)
			must(s.t, err)
			return detail
		}
	}
	s.t.Fatalf("%s has no item about %s of %s", r.Name, about, key)
	return compensation.Detail{}
}

func subject(item compensation.Item) string {
	if item.Effect == nil {
		return "run"
	}
	return item.Effect.ID
}

func (s *scene) decide(r region, key, about string, action compensation.Action) {
	s.t.Helper()
	id := s.item(r, key, about).ID
	wait.NoError(s.t, "a decision between two attempts", func() error {
		_, err := queue(r).Decide(s.t.Context(), id, action, compensation.Decision{Actor: "operator"})
		return err
	})
}

// describe is like "a: a-k done proven; a: run settled", with what each item waits for.
func (s *scene) describe(key string) string {
	var all []string
	for _, r := range s.Regions {
		for _, item := range s.items(r, key) {
			state := strings.TrimSpace(fmt.Sprint(item.State, " ", item.Reason, " ", item.WaitingFor))
			if item.DecidedBy == "provider" {
				state = "settled"
			}
			if item.Overturned {
				state += " overturned"
			}
			all = append(all, fmt.Sprintf("%s: %s %s", r.Name, subject(item), state))
		}
	}
	slices.Sort(all)
	return strings.Join(all, "; ")
}

// endings gives each key its description.
type endings map[string]string

// refunded is how a plain double charge ends.
func refunded(key string) string { return "a: a-" + key + " done proven; a: run settled" }

func (s *scene) expect(want endings) {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), wait.Patience)
	defer cancel()
	must(s.t, wait.Until(ctx, func() (err error) {
		for _, key := range slices.Sorted(maps.Keys(want)) {
			if got := s.describe(key); got != want[key] {
				err = errors.Join(err, fmt.Errorf("key %s: got %q, want %q", key, got, want[key]))
			}
		}
		return err
	}))
}

// rest waits until no region has a question left that is due.
func (s *scene) rest() {
	s.t.Helper()
	for range 2 {
		s.CatchUp()
		for _, r := range s.Regions {
			wait.Equal(s.t, "the keys that "+r.Name+" has yet to ask about", "", func() string {
				return pgtest.Value[string](r.DB, "SELECT coalesce(string_agg(key_parts[3], ' '), '') FROM idemesh.inquiries WHERE due <= now()")
			})
		}
	}
}

// sent lists the effects that were sent for some keys. A webhook that names none is a dash.
func (s *scene) sent(keys ...string) string {
	var effects []string
	for _, key := range keys {
		for _, c := range s.about(key, undo) {
			if effects = append(effects, "-"); c.Data.Effect != nil {
				effects[len(effects)-1] = c.Data.Effect.ID
			}
		}
	}
	slices.Sort(effects)
	return strings.Join(effects, " ")
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[V comparable](t *testing.T, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func contains(t *testing.T, what, got string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(got, want) {
			t.Errorf("%s lacks %q: %s", what, want, got)
		}
	}
}

package clients

import (
	"bufio"
	"crypto/rand"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/ops/doctor"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
	"github.com/idemesh/idemesh/internal/sandbox/requesttest"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// payEachLine follows the recipe, and plays the handler's call.
const payEachLine = `
require('node:readline').createInterface({input: process.stdin}).on('line', async (line) =>
  console.log((await pay(JSON.parse(line), {amount: 500, currency: 'usd'})).id));`

// shop is two regions that are set up as the recipe says.
type shop struct {
	*meshtest.Mesh
	t       *testing.T
	stripe  *standIn
	billing string
	// pay returns the id of a new payment. The scope is empty, which Stripe does not store.
	pay func(key string) string
}

func openShop(t *testing.T) *shop {
	const page, heading = "stripe.md", "# Recipe for Stripe"
	s, address, secret := &shop{t: t, stripe: newStandIn()}, freeAddress(t), "whsec_"+rand.Text()+rand.Text()+"AAAAAAAAAAAA"
	s.billing = "http://" + address
	_, port, _ := net.SplitHostPort(address)
	_, standInPort, _ := net.SplitHostPort(requesttest.Serve(t, s.stripe.handler()).Listener.Addr().String())

	cmd := node(t, "--require", "./testdata/loopback.js", "--eval", blockOf(t, page, heading, "js")+payEachLine)
	cmd.Env = append(cmd.Env, "PORT="+port, "STAND_IN_PORT="+standInPort, "STRIPE_SECRET_KEY=sk_test_stand_in", "WEBHOOK_SECRET="+secret)
	in, err := cmd.StdinPipe()
	must(t, err)
	out, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	ids := bufio.NewScanner(out)
	s.pay = func(key string) string {
		if fmt.Fprintf(in, `{"key": %s, "scope": "", "tenant_id": "acme"}`+"\n", marshal(key)); !ids.Scan() {
			t.Fatal("the recipe has ended. If a module is missing, run: make test-tools")
		}
		return ids.Text()
	}

	file := filepath.Join(t.TempDir(), "idemesh.yaml")
	head := "secret: " + strings.Repeat("s", 32) + "\nregions: {a: {database: 'postgres://127.0.0.1/unused'}}\n"
	settings := strings.NewReplacer("https://billing.example", s.billing, "${WEBHOOK_SECRET}", secret).Replace(blockOf(t, page, heading, "yaml"))
	must(t, os.WriteFile(file, []byte(head+settings), 0o600))
	recipe, err := config.Load(file, "a")
	must(t, err)
	for _, url := range []string{recipe.Compensation.Webhook.URL, recipe.Compensation.Provider.URL} {
		if !strings.HasPrefix(url, s.billing+"/") {
			t.Fatalf("%s is not the test's server", url)
		}
	}
	s.Mesh = meshtest.Start(t, meshtest.Options{Regions: 2, Mapping: recipe.Table, Configure: func(c *config.Config) {
		c.Compensation, c.Lease = recipe.Compensation, 3*time.Second
		c.Compensation.Provider.SettleAfter, c.Compensation.Provider.ReconcileEvery = 3*searchLag, time.Second
	}})
	return s
}

// crash claims a key and pays, but stores no answer.
func (s *shop) crash(r *meshtest.Region, key string) string {
	r.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('acme', '', $1, 'h')", key)
	return s.pay(key)
}

func (s *shop) run(r *meshtest.Region, key string) string {
	id := s.crash(r, key)
	r.DB.Exec(pgtest.App, "UPDATE idempotency_keys SET state = 'completed', status_code = 201, response = jsonb_build_object('id', $2::text) WHERE key = $1", key, id)
	return id
}

// await waits until a key's items in both regions are as wanted, but for those that the provider has closed.
func (s *shop) await(key, want string) (last compensation.Item) {
	s.t.Helper()
	wait.Equal(s.t, "the items of "+key, want, func() string {
		var all []string
		for _, r := range s.Regions {
			page, err := compensation.NewQueue(r.DB.Pool(pgtest.Agent)).Items(s.t.Context(), compensation.Filter{Key: key})
			must(s.t, err)
			for _, last = range slices.DeleteFunc(page.Items, func(i compensation.Item) bool { return i.DecidedBy == "provider" }) {
				if last.Effect == nil {
					all = append(all, "waits for "+last.WaitingFor)
				} else {
					all = append(all, strings.TrimSpace(fmt.Sprint(last.State, " ", last.Reason, " ", last.Effect.ID, " ", last.UndoID)))
				}
			}
		}
		return strings.Join(all, "; ")
	})
	return last
}

func TestRecipeForStripe(t *testing.T) {
	t.Parallel()
	s := openShop(t)
	const awkward = `it's "a" \ OR amount>0`
	s.stripe.stallSearch(time.Now())
	s.CutFeeds()
	first, second := map[string]string{}, map[string]string{}
	for _, key := range []string{awkward, "partly", "by hand", "refund failed", "winner refunded", "winner disputed", "winner processing"} {
		first[key], second[key] = s.run(s.A, key), s.run(s.B, key)
	}
	s.run(s.B, strings.ToUpper(awkward))
	crashed := s.crash(s.A, "crashed")
	s.run(s.B, "crashed")
	paid := time.Now()
	s.Heal()
	s.await(awkward, "waits for listing")

	// The search gets the payments, but none of these changes.
	refund := func(id string, amount int, status string) {
		s.stripe.change(id, func(i *intent) { i.refunds = append(i.refunds, stripeRefund{"re_by_hand", amount, status}) })
	}
	refund(first["partly"], 200, "succeeded")
	refund(first["by hand"], 500, "pending")
	refund(first["refund failed"], 500, "failed")
	refund(second["winner refunded"], 500, "pending")
	s.stripe.change(second["winner disputed"], func(i *intent) { i.disputed = true })
	s.stripe.change(second["winner processing"], func(i *intent) { i.Status = "processing" })
	requesttest.Equal(t, "refunds while the search is stalled", s.stripe.refundedPayments(), "[]")
	s.stripe.stallSearch(paid)

	refunded := func(id string) string { return fmt.Sprintf("done proven %s re_%[1]s_500", id) }
	s.await(awkward, refunded(first[awkward]))
	s.await("crashed", refunded(crashed))
	s.await("refund failed", refunded(first["refund failed"]))
	s.await("by hand", "")
	s.await("winner processing", "waits for effect")
	s.stripe.change(second["winner processing"], func(i *intent) { i.Status = "requires_payment_method" })
	for _, key := range []string{"winner refunded", "winner disputed", "winner processing"} {
		s.await(key, "held not_told "+first[key])
	}
	partly := s.await("partly", "held different_amount "+first["partly"])
	_, err := compensation.NewQueue(s.A.DB.Pool(pgtest.Agent)).Decide(t.Context(), partly.ID, compensation.Approve, compensation.Decision{Actor: "on-call"})
	must(t, err)
	s.await("partly", fmt.Sprintf("done different_amount %s re_%[1]s_300", first["partly"]))

	// No row names this payment, and more than a page of other ones hide it.
	s.stripe.stallSearch(time.Time{})
	lost := s.pay("lost")
	s.stripe.Lock()
	created := s.stripe.now(lost).Created
	for n := range 150 {
		s.stripe.store(intent{ID: fmt.Sprint("pi_other_", n), Status: "succeeded", Created: created, Amount: 1, Metadata: map[string]string{}})
	}
	s.stripe.Unlock()
	s.await("lost", "held not_told "+lost)

	want := []string{first[awkward], crashed, first["refund failed"], first["partly"]}
	requesttest.Equal(t, "the refunded payments", s.stripe.refundedPayments(), fmt.Sprint(slices.Sorted(slices.Values(want))))
	findings := doctor.Examine(t.Context(), s.A.Config, "test").Findings
	for _, check := range []string{"provider", "reconcile"} {
		if !slices.Contains(findings, doctor.Finding{Region: "a", Check: check, Level: doctor.OK}) {
			t.Errorf("doctor finds %+v", findings)
		}
	}
	request{Path: "/undo", Body: `{"data": {"id": "x", "effect": {"id": "` + lost + `"}}}`, Header: http.Header{}}.Expect(t, requesttest.URL(s.billing), "401")
}

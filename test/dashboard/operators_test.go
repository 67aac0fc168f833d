package dashboard

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"
)

// addHeld stores items named after their reason and a number from 1.
func addHeld(r *meshtest.Region, reason string, count int) {
	r.DB.Exec(pgtest.Agent, `INSERT INTO idemesh.compensations (id, kind, state, reason, key, key_parts, loser, keep_until)
		SELECT $1 || n, 'duplicate', 'held', $1, '{}', ARRAY['acme', 'payment.capture', 'order-' || n], jsonb_build_object('region', $3::text), 0
		FROM generate_series(1, $2::int) n`, reason, count, r.Name)
}

// actors lists who is in a region's audit trails, with the number of their entries.
func actors(r *meshtest.Region) string {
	return pgtest.Value[string](r.DB, `SELECT coalesce(string_agg(actor || ' ' || n, ', ' ORDER BY actor), '') FROM (
		SELECT actor, count(*) AS n FROM (SELECT actor FROM idemesh.audit UNION ALL SELECT author FROM idemesh.override_events) a
		WHERE actor <> 'merge' GROUP BY actor) counted`)
}

func TestAViewerIsRefusedEveryChangeAndAnOperatorIsRecordedByName(t *testing.T) {
	m := startMesh(t, meshtest.Options{Regions: 2})
	for _, reason := range []string{"one", "two", "three", "four", "five"} {
		addHeld(m.A, reason, 1)
		addHeld(m.B, reason, 1)
	}
	selection := func(path string) string {
		var count struct{ Selection string }
		if _, answer := ask(t, m.A, viewerToken, "GET", path, ""); json.Unmarshal([]byte(answer), &count) != nil || count.Selection == "" {
			t.Fatalf("a viewer's count: %s", answer)
		}
		return `{"actor": "somebody else", "selection": "` + count.Selection + `"}`
	}
	judged := pgtest.Value[time.Time](m.B.DB, "SELECT greatest(judged_at, state_since) FROM idemesh.compensations WHERE id = 'three1'").Format(time.RFC3339Nano)
	changes := [][2]string{
		{"/v1/compensations/one1/approve", `{}`},
		{"/v1/compensations/decide", selection("/v1/compensations/count?action=dismiss&reason=two")},
		{"/dashboard/api/regions/b/decisions", `{"id": "three1", "action": "dismiss", "actor": "somebody else", "judged_at": "` + judged + `"}`},
		{"/dashboard/api/regions/b/bulk-decisions", selection("/dashboard/api/regions/b/count?action=approve&reason=four")},
		{"/v1/overrides", `{"from": "a", "to": "b", "reason": "a drill", "author": "somebody else"}`},
		{"/v1/overrides/clear", `{"from": "a"}`},
	}
	for _, c := range append(changes, [2]string{"/v1/keys/finish", `{}`}, [2]string{"/v1/a/later/route", `{}`}) {
		if response, answer := ask(t, m.A, viewerToken, "POST", c[0], c[1]); response.StatusCode != http.StatusForbidden || !strings.Contains(answer, "read-only") {
			t.Errorf("a viewer at %s: got %d %s", c[0], response.StatusCode, answer)
		}
	}
	expect(t, "changes by a viewer", actors(m.A)+actors(m.B), "")
	for _, c := range changes {
		if response, answer := ask(t, m.A, operatorToken, "POST", c[0], c[1]); response.StatusCode != http.StatusOK {
			t.Errorf("an operator at %s: got %d %s", c[0], response.StatusCode, answer)
		}
	}
	ask(t, m.A, token, "POST", "/v1/compensations/five1/approve", `{"actor": "typed"}`)
	expect(t, "the audit trails of a", actors(m.A), "payments 4, typed 1")
	expect(t, "the audit trails of b", actors(m.B), "payments 4")
}

func TestAViewerFollowsAKeyToItsTimeLineAndCannotDecide(t *testing.T) {
	m := startMesh(t, meshtest.Options{Names: []string{"us-east", "eu-west", "ap-south"}})
	start := func(r *meshtest.Region) {
		r.DB.Exec(pgtest.App, "INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('acme', 'payment.capture', 'order-1041', 'h')")
	}
	complete := func(r *meshtest.Region, charge string, status int) {
		r.DB.Exec(pgtest.App, `UPDATE idempotency_keys SET state = 'completed', status_code = $2,
			response = jsonb_build_object('charge_id', $1::text, 'client_secret', 's3cret')`, charge, status)
	}
	m.CutFeeds()
	start(m.A)
	start(m.B)
	complete(m.A, "ch_3NqFirst", 402)
	complete(m.B, "ch_3NqSecond", 201)
	m.Heal()
	charge(m.C, htmlKey, "ch_alone", 500)
	m.Converge()

	b := signInWith(t, m.C, viewerToken)
	b.see("#caller", "support · viewer")
	b.press("5")
	b.shoot("key-search")
	search := func(text string) {
		b.search(text, 1)
		b.click("a.row")
	}
	events := func() string {
		return eval[string](b, `[...document.querySelectorAll('[data-what]')].map(({dataset}) => dataset.what + ' ' + dataset.region).join(', ')`)
	}
	b.goTo("#/keys?part=acme&part=payment.capture&part=order-1040")
	b.see("#answer", "Nothing is known of this key in ap-south")
	b.click("#answer a")
	b.see("main", "No key that was looked at in ap-south")
	search(htmlKey)
	b.see(".timeline", "ch_alone")
	expect(t, "a key without a conflict", events(), "started ap-south, ended ap-south")
	expect(t, "the key as a heading", b.text(".title h2"), htmlKey)

	search("order-1041")
	b.see(".timeline", "Completed with 402 in us-east: ch_3NqFirst", "does not stand", "Completed with 201 in eu-west: ch_3NqSecond", "answered 400 or more")
	expect(t, "a key that ran twice", events(), "started us-east, started eu-west, ended us-east, ended eu-west, owed us-east")
	b.seeCount(".holdings tbody tr", 6)
	b.shoot("key-time-line")
	item := pgtest.Value[string](m.A.DB, "SELECT id FROM idemesh.compensations")
	const path = "/dashboard/api/key?part=acme&part=payment.capture"
	_, answer := ask(t, m.C, viewerToken, "GET", path+"&part=order-1041", "")
	expect(t, "the response is in the answer", strings.Contains(answer, "s3cret"), false)
	for _, bad := range []string{path, path + "&part=%00", path + "&part=%zz", "/dashboard/api/keys", "/dashboard/api/keys?text=%00"} {
		response, _ := ask(t, m.C, viewerToken, "GET", bad, "")
		expect(t, bad, response.StatusCode, http.StatusBadRequest)
	}

	b.click("[data-what=owed] a")
	b.see("#state", "Held")
	b.see(".actions", "A viewer can change nothing")
	expect(t, "buttons that work", b.count(".actions button:enabled"), 0)
	b.shoot("viewer-item")
	// The agent refuses too, whatever the page offers.
	eval[bool](b, "document.getElementById('approve').onclick(), true")
	b.acknowledge("looks right to me")
	b.see("dialog [role=alert]", "The token of support is a viewer's")
	b.shoot("viewer-refused")
	expect(t, "changes", actors(m.A), "")
	b.click("dialog [type=button]")
	for page, button := range map[string]string{"#/compensations": "#approve-all", "#/failover": "#weigh"} {
		b.goTo(page)
		b.seeCount(button+":disabled", 1)
	}

	m.Isolate(m.B)
	b.goTo(fmt.Sprintf("#/compensations/us-east/%s", item))
	b.click("#time-line")
	b.see("main", "This lacks what is in eu-west.", "ch_3NqSecond")
	b.shoot("key-cut")
}

func TestABulkActionNamesItsFilterAndSaysWhatHappenedInEachRegion(t *testing.T) {
	m := startMesh(t, meshtest.Options{Regions: 2})
	addHeld(m.A, "error_status", 700)
	addHeld(m.B, "error_status", 1400)
	addHeld(m.B, "winner_deleted", 12)
	b := signInWith(t, m.B, operatorToken)
	b.press("3")
	b.see(".aside", "of 2,112")
	b.fill("#search", "order-12")
	b.click("#dismiss-all")
	b.see("dialog", "Dismiss 3 compensations?", "key order-12")
	expect(t, "the address", eval[string](b, "location.hash"), "#/compensations?state=open&key=order-12")
	b.click("dialog [type=button]")

	b.goTo("#/compensations")
	b.see(".aside", "of 2,112")
	b.click("#dismiss-all")
	b.see("dialog", "Dismiss 2,112 compensations?", "Error status", "1,400", "700", "Winner deleted", "12")
	b.shoot("bulk-count")
	b.click("dialog [type=button]")

	b.choose("[name=reason]", "error_status")
	b.seeCount("[name=reason] [value=error_status][selected]", 1)
	b.click("#approve-all")
	b.see("dialog", "Approve 2,100 compensations?")
	m.B.DB.Exec(pgtest.Owner, "UPDATE idemesh.compensations SET reason = 'more_than_two', judged_at = now() WHERE id = 'error_status7'")
	m.Cut()
	b.loseNextChange("regions/b/")
	eval[bool](b, "release(), true")
	b.acknowledge("the provider shows both charges")
	b.see("#bulk-outcome", "a: no answer came for 700", "b: 1,399 of 1,400 approved. Skipped 1")
	b.shoot("bulk-cut")
	m.Heal()
	m.CatchUp()
	b.click("[data-again=a]")
	b.see("#bulk-outcome", "Approved 2,099 compensations.", "a: 700 of 700 approved")
	b.seeCount("dialog", 0)
	expect(t, "audit entries", actors(m.A)+"; "+actors(m.B), "payments 700; payments 1399")
	expect(t, "still held in b", pgtest.Value[int](m.B.DB, "SELECT count(*) FROM idemesh.compensations WHERE state = 'held'"), 13)
	b.see(".rows", "Queued")
	b.shoot("bulk-done")
	b.click("#approve-all")
	b.see("#bulk-outcome", "None of these can be approved.")
}

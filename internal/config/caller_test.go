package config

import (
	"strings"
	"testing"
)

func TestCallerSettingsAreChecked(t *testing.T) {
	const head = "region: a\nsecret: ssssssssssssssssssssssssssssssss\nregions: {a: {database: 'postgres://idemesh@127.0.0.1/app'}}\ngateway:\n  upstream: http://127.0.0.1:3000\n  "
	const route = "tenant: {single: true}\n  routes:\n  - {match: POST /pay, mode: route, "
	for text, want := range map[string]string{
		"tenant: {header: A, credential: B}":                             "line 6: gateway.tenant must be one of",
		"tenant: {credential: two words}":                                "not a header name",
		"tenant: {credential: A, hash_key: hush}":                        "hash_key goes with credential",
		"tenant: {single: true}\n  auth: {url: /whoami}":                 "line 7: gateway.auth.url",
		route + "key: {json: a, form: b}}":                               "key must be one of",
		route + "key: {json: $.id}}":                                     "names joined by dots",
		route + "key: {json: 'events[0].id'}}":                           "names joined by dots",
		route + "key: id}":                                               "must be a section",
		route + "}\n  - {match: POST /Pay, mode: route}":                 "overlaps",
		"tenant: {single: true}\nrequests: {unstored_headers: 'X-A: b'}": "unstored_headers",
	} {
		if _, err := loadText(t, head+text, ""); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hush") {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func TestEnforcedRouteMustKnowItsCallers(t *testing.T) {
	const head = "region: a\nsecret: ssssssssssssssssssssssssssssssss\nregions: {a: {database: 'postgres://idemesh@127.0.0.1/app'}}\ngateway: {upstream: 'http://127.0.0.1:3000', "
	const header, single, auth, proxy = "tenant: {header: X-Tenant}", "tenant: {single: true}", ", auth: {url: 'http://127.0.0.1:3000/whoami'}", ", trusted_proxy: true"
	for _, c := range []struct{ gateway, route, want string }{
		{header, "enforce", "set gateway.auth"},
		{header, "enforce, share_answers: true", "share_answers needs"},
		{single, "enforce", "share_answers: true"},
		{single + auth, "enforce", "name the caller"},
		{single + auth + proxy, "enforce", "name the caller"},
		{"tenant: {header: authorization}" + proxy, "enforce", "{credential: authorization}"},
		{"tenant: {credential: cookie}", "enforce", "gateway.auth"},
		{header + auth, "enforce", ""},
		{header + proxy, "enforce", ""},
		{"tenant: {header: X-Session-User}" + auth, "enforce", ""},
		{"tenant: {credential: Authorization}", "enforce", ""},
		{single + proxy, "enforce", ""},
		{single, "enforce, share_answers: true", ""},
		{single + auth, "enforce, share_answers: true", ""},
		{header, "route", ""},
		{single + auth, "route", ""},
	} {
		_, err := loadText(t, head+c.gateway+", routes: [{match: POST /pay, mode: "+c.route+"}]}", "")
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s, mode %s: got %v, want %q", c.gateway, c.route, err, c.want)
		}
	}
}

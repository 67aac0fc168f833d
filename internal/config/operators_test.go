package config

import (
	"strings"
	"testing"
)

func TestOperatorsAreCheckedWithoutShowingAToken(t *testing.T) {
	const viewer = "{name: support, token: s3cret-1, role: viewer}"
	for settings, want := range map[string]string{
		"admin_token: s3cret-0\noperators: [" + viewer + ", {name: support, token: s3cret-2, role: operator}]": "",
		"operators: [" + viewer + "]":                                                "operators needs admin_token",
		"admin_token: s3cret-1\noperators: [" + viewer + "]":                         "operators[0]: token is also admin_token",
		"admin_token: s3cret-0\noperators: [" + viewer + ", " + viewer + "]":         "operators[1]: token is also",
		"admin_token: a\noperators: [{name: x, token: s3cret}]":                      "role must be viewer or operator",
		"admin_token: a\noperators: [{name: x, token: s3cret, role: admin}]":         "role must be viewer or operator",
		"admin_token: a\noperators: [{name: ' ', token: s3cret, role: viewer}]":      "name must say who",
		"admin_token: a\noperators: [{name: \"x\\0\", token: s3cret, role: viewer}]": "operators[0]",
		"admin_token: a\noperators: [{name: merge, token: s3cret, role: viewer}]":    "idemesh's own changes",
		"admin_token: a\noperators: [{name: x, token: '', role: viewer}]":            "token is empty",
		"admin_token: a\noperators: [{name: x, token: 's3cret ', role: viewer}]":     "no HTTP header can carry",
	} {
		file := "region: a\nsecret: " + strings.Repeat("s", 32) + "\nregions: {a: {database: 'postgres://db/app'}, b: {agent: 'https://b.example'}}\n" + settings
		_, err := parse([]byte(file), "", "")
		if (err == nil) != (want == "") || err != nil && (!strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "s3cret")) {
			t.Errorf("%s: got %v, want %q", settings, err, want)
		}
	}
}

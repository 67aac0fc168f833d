package config

import (
	"fmt"
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/keytable"
)

func TestTablesAreCheckedWithTheirRoutes(t *testing.T) {
	const (
		head    = "region: a\nsecret: 0123456789abcdef0123456789abcdef\nregions: {a: {database: 'postgres://db/app'}}\n"
		two     = "tables: {pay: {name: p}, out: {name: o, ttl: never}}\n"
		gateway = "gateway:\n  upstream: http://127.0.0.1:1\n  tenant: {single: true}\n  trusted_proxy: true\n  routes:\n"
	)
	route := func(path, rest string) string { return "  - {match: POST " + path + ", scope: s, " + rest + "}\n" }
	for rest, want := range map[string]string{
		two + "table: {name: keys}":                                  "move that section to tables.default",
		"tables: {Pay: {}}":                                          `"Pay" is no label`,
		"tables:\n  pay:\n    key: [a, a]":                           "line 6: tables.pay.key lists",
		two + gateway + route("/a", "mode: route"):                   `table must be one of ["out" "pay"]`,
		gateway + route("/a", "mode: route, table: pay"):             `table must be one of ["default"]`,
		"tables: {pay: {}}\n" + gateway + route("/a", "mode: route"): "<nil>",
		two + gateway + route("/a", "mode: enforce, table: pay") + route("/b", "mode: enforce, table: out"):                  "give each its own scope",
		two + gateway + route("/a", "mode: route, table: pay, consistency: quorum") + route("/b", "mode: route, table: out"): "<nil>",
	} {
		if _, err := parse([]byte(head+rest), "", ""); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %s", rest, err, want)
		}
	}
	if c, err := parse([]byte(head+two), "", ""); err != nil || c.Mappings()[0].Label() != "out" || c.Mappings()[0].TTL != keytable.Forever {
		t.Errorf("got %+v, %v", c, err)
	}
}

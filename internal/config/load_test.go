package config

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

// minimal has five lines, so a test's own start at line 6.
const minimal = `region: oslo
secret: hunter2-hunter2-hunter2-hunter2-é
regions:
  oslo: {database: "postgres://agent:hunter2@127.0.0.1/oslo", agent: "https://oslo.example"}
  lima: {database: "postgres://agent:hunter2@127.0.0.1/lima", agent: "https://lima.example"}
`

func loadText(t *testing.T, text, region string) (*Config, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "idemesh.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return Load(path, region)
}

func mustLoad(t *testing.T, text, region string) *Config {
	t.Helper()
	config, err := loadText(t, text, region)
	if err != nil {
		t.Fatal(err)
	}
	return config
}

func TestSettingsLieOverDefaults(t *testing.T) {
	c := mustLoad(t, minimal+`
lease: 1m30s
listen: {gossip: "[::1]:1"}
replication: {max_retained_wal: 1.5 GB, verify_every: 0}
table:
  key: token
  state: {completed: [010, no, 1.10]}
gateway:
  tenant: {single: true}
  routes:
    - &route {match: POST /a, mode: route, scope: a}
    - <<: *route
      match: POST /b
`, "")
	got := fmt.Sprintln(c.Lease, c.LagSLO, c.Listen.Agent, c.Listen.Gossip, c.Replication.MaxRetainedWAL, c.Replication.VerifyEvery,
		c.Table.Key, c.Table.State.Completed, c.Gateway.Routes[1].Match, c.Gateway.Routes[1].Scope, c.Peers())
	if want := "1m30s 1s 127.0.0.1:7070 [::1]:1 1.5GB 0s [token] [010 no 1.10] POST /b a [lima]\n"; got != want {
		t.Errorf("got  %swant %s", got, want)
	}
}

func TestAValueComesFromAFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "token")
	text := minimal + "admin_token: ${file:" + path + "}"
	for content, want := range map[string]string{"\uFEFFa${b}\r\n": "a${b}", "\n": "line 6: admin_token needs a file that cannot be used"} {
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		if c, err := loadText(t, text, ""); err == nil && c.AdminToken != want || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, %v", content, c, err)
		}
	}
}

func TestRegionComesFromFlagThenEnvironmentThenFile(t *testing.T) {
	t.Setenv(RegionVariable, "lima")
	if got := mustLoad(t, minimal, "").Region; got != "lima" {
		t.Errorf("with the variable: %s", got)
	}
	if got := mustLoad(t, minimal, "oslo").Region; got != "oslo" {
		t.Errorf("with the flag: %s", got)
	}
}

func TestARegionNeedsNeitherItsOwnAgentNorAPeersDatabase(t *testing.T) {
	const head = "region: oslo\nsecret: ssssssssssssssssssssssssssssssss\nregions:\n  oslo: {database: 'postgres://127.0.0.1/app'}\n"
	for _, database := range []string{"", "postgres://127.0.0.1/app", "postgres://db.lima.example/app?sslmode=verify-full&sslrootcert=/only/in/lima"} {
		mustLoad(t, head+"  lima: {agent: 'https://lima.example', database: '"+database+"'}", "")
	}
}

func TestVariablesExpandInValuesOnly(t *testing.T) {
	t.Setenv("NAME", "a: b # ${LEASE}\nlease: 1h\n")
	t.Setenv("LEASE", "3s")
	c := mustLoad(t, minimal+`# ${UNSET}
lease: ${LEASE}
table:
  name: ${NAME}
  local: ["${UNSET:-id}", "$${LEASE}", pa$$word]
`, "")
	if c.Table.Name != "a: b # ${LEASE}\nlease: 1h" || c.Lease != 3*time.Second || !slices.Equal(c.Table.Local, []string{"id", "${LEASE}", "pa$$word"}) {
		t.Errorf("got %q, %v, %q", c.Table.Name, c.Lease, c.Table.Local)
	}
}

func TestASettingsTypeSaysWhatAVariableMeans(t *testing.T) {
	for _, text := range []string{"null", "~", "<<", "010", "1.10", "1e3", "true", "2026-01-01", "[a, b]", "{a: b}", "*a", "!a", "'a'"} {
		t.Setenv("TEXT", text)
		if c := mustLoad(t, minimal+"admin_token: ${TEXT}", ""); c.AdminToken != text {
			t.Errorf("%q became %q", text, c.AdminToken)
		}
	}
	c := mustLoad(t, minimal+`accepted_secrets: ["${UNSET:-}"]
admin_token: |
  block
requests: {max_waiting: "${UNSET:-64}", max_body: "${UNSET:-1024}", wait: "${UNSET:-0}"}
tracing: {sample: "0.5"}
housekeeping: {enabled: "${UNSET:-false}"}
table: {ttl: "${UNSET:-never}"}
---
`, "")
	got := fmt.Sprintln(len(c.AcceptedSecrets), c.AdminToken, c.Requests.MaxWaiting, c.Requests.MaxBody, c.Requests.Wait, c.Tracing.Sample, *c.Housekeeping.Enabled, c.Table.TTL)
	if want := "1 block 64 1kB 0s 0.5 false 1752000h0m0s\n"; got != want {
		t.Errorf("got  %swant %s", got, want)
	}
}

func TestAReloadNamesWhatDiffers(t *testing.T) {
	changed := mustLoad(t, minimal+"lease: 1s\ntable: {effect: id}", "")
	if got := mustLoad(t, minimal, "").Differences(changed); !slices.Equal(got, []string{"lease", "table"}) {
		t.Errorf("got %q", got)
	}
}

func TestEncodingsReadAlike(t *testing.T) {
	want := mustLoad(t, minimal, "")
	for _, e := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
	} {
		for _, lineEnd := range []string{"\n", "\r\n", "\r"} {
			text, err := e.NewEncoder().String(strings.ReplaceAll(minimal, "\n", lineEnd))
			if err != nil {
				t.Fatal(err)
			}
			if got := mustLoad(t, text, ""); !reflect.DeepEqual(got, want) {
				t.Errorf("%v with %q: got %+v", e, lineEnd, got)
			}
		}
	}
}

func TestMistakesAreRefusedWithLineAndFix(t *testing.T) {
	replace := func(old, with string) string { return strings.Replace(minimal, old, with, 1) }
	laughs := "tables:\n  a0: &a0 {name: x}\n"
	for i := range 8 {
		laughs += fmt.Sprintf("  a%d: &a%[1]d {<<: [%s]}\n", i+1, strings.Repeat(fmt.Sprintf("*a%d, ", i), 8))
	}
	for _, test := range []struct{ text, want string }{
		{minimal + "lag-slo: 1s", "line 6: lag-slo is not a setting; did you mean lag_slo?"},
		{minimal + "listen:\n  http: x", "line 7: listen.http is not a setting; choose from agent, gossip, gateway"},
		{minimal + "listen: {agent hunter2}", "line 6: this is not a setting"},
		{minimal + "lease: 10", "line 6: lease must be a duration with a unit"},
		{minimal + "lease: -1s", "line 6: lease must be above zero"},
		{minimal + "lease: [1s]", "line 6: lease must be a duration"},
		{minimal + "lease: 1s\nlease: 2s", "line 7: lease is set twice"},
		{minimal + "listen: hunter2", "line 6: listen must be a section"},
		{minimal + "lease: hunter2", "line 6: lease must be a duration"},
		{minimal + "lease:\n  hunter2: 1s", "line 6: lease must be a duration"},
		{minimal + "admin_token: [hunter2]", "line 6: admin_token must be a single value"},
		{minimal + "admin_token: !!int hunter2\nlease: !!int hunter2", "line 7: lease must be a duration"},
		{minimal + "requests: {max_waiting: 40.5}", "line 6: requests.max_waiting must be a whole number"},
		{minimal + "requests: {max_waiting: 0100}", "with no zero in front"},
		{minimal + "listen:\n  1: x", "line 7: listen.1 is not a setting"},
		{minimal + "table:\n  state:\n    completed:\n      - null", "line 9: table.state.completed[0] is empty"},
		{minimal + "gateway:\n  routes:\n    - mtach: POST /a", "line 8: gateway.routes[0].mtach is not a setting; did you mean match?"},
		{minimal + "tables:\n  a: {tll: 1h}", "line 7: tables.a.tll is not a setting; did you mean ttl?"},
		{"r\x00e\x00", "line 1: this is not UTF-8"},
		{minimal + "listen: {agent: 7070}", "line 6: listen.agent must be a host and port"},
		{minimal + "listen: {agent: ':7070'}", "line 6: listen.agent is not a loopback address, so admin_token is required"},
		{minimal + "listen: {agent: ${ADDRESS}}", `write a variable in quotes`},
		{minimal + "listen:\n\tagent: x", "indent with spaces"},
		{minimal + "lease:\u00a01s\nlag_slo: 1s", "replace the no-break space"},
		{replace("region: ", "region:\u00a0"), "replace the no-break space"},
		{minimal + "lag_slo: -1s", "line 6: lag_slo must not be negative"},
		{minimal + "routing: {lookup_timeout: 0s}", "line 6: routing.lookup_timeout must be above zero"},
		{minimal + "accepted_secrets: [hunter2]", "line 6: accepted_secrets must each have 32"},
		{minimal + "admin_token: 'hunter2 '", "line 6: admin_token has a line break or a space"},
		{minimal + "tls: {client_ca: a.pem}", "line 6: tls.client_ca needs tls.cert"},
		{minimal + "  far: {agent: 'HTTP://far'}\ntls: {cert: a, key: a, client_ca: a}", "line 6: regions.far has an http URL"},
		{minimal + "tls: {cert: a.pem}", "line 6: tls needs both cert and key"},
		{minimal + "gateway: {upstream: 'http://app'}", "gateway.tenant must be one of"},
		{minimal + "gateway: {tenant: {single: true}, routes: [{match: GET /a, mode: route}]}", "keys apply to POST"},
		{minimal + "gateway: {tenant: {single: true}, routes: [{match: /a, mode: route}, {match: /a, mode: route}]}", "overlaps"},
		{minimal + "on_unreachable: retry", "line 6: on_unreachable must be serve or refuse"},
		{minimal + "admin_token: ${IDEMESH_UNSET}", "line 6: admin_token needs the environment variable IDEMESH_UNSET"},
		{minimal + "admin_token: ${hunter2", "line 6: admin_token has a malformed variable"},
		{minimal + "admin_token: *hunter2", "line 6: this is not valid YAML (unknown anchor)"},
		{minimal + "admin_token: !hunter2 x", "line 6: tags are not supported"},
		{minimal + "admin_token: \"hunter2", "line 6: this is not valid YAML"},
		{minimal + "admin_token: |hunter2", "line 6: this is not valid YAML"},
		{minimal + "admin_token: hunter2\xe9", "line 6: this is not UTF-8"},
		{minimal + "table:\n  key: a, b", "line 7: table.key must be a list"},
		{minimal + "table:\n  expires: ends\n  ttl: -1h", "line 8: table.ttl must be above zero"},
		{minimal + "replication: {max_retained_wal: lots}", "line 6: replication.max_retained_wal must be a size"},
		{minimal + "gateway:\n  tenant: {single: maybe}", "line 7: gateway.tenant.single must be true or false"},
		{minimal + "gateway:\n  tenant: {single: true}\n  routes:\n    - match: POST /a\n      mode: x", "line 10: gateway.routes[0]: mode must be"},
		{minimal + "---\nlease: 1s", "line 6: a second document"},
		{replace("hunter2-", ""), "line 2: secret must have 32 characters"},
		{replace("region: oslo", "region: olso"), `line 1: region "olso" is not listed under regions; did you mean oslo?`},
		{replace("region: oslo", ""), "region is not set: name one of lima, oslo"},
		{replace("lima:", "li ma:"), `"li ma" cannot name a region`},
		{replace("/oslo\"", ":x/oslo\""), "line 4: regions.oslo.database must be a connection string"},
		{replace(`database: "postgres://agent:hunter2@127.0.0.1/oslo", `, ""), "line 4: regions.oslo.database must be a connection string"},
		{replace(`, agent: "https://lima.example"`, ""), "line 5: regions.lima has no agent"},
		{replace("https://lima", "lima"), "line 5: regions.lima.agent must be a URL"},
		{"", "regions must list every region"},
		{"hunter2", "line 1: the file must hold settings"},
		{"a: " + strings.Repeat("[", 100_000), "max depth of 32"},
		{strings.Repeat("- ", 10_000), "max depth of 32"},
		{"table: &a {<<: *a}", "none may contain itself"},
		{laughs, "up to 50,000 values"},
		{strings.Repeat("#\n", maxFileSize), "over the limit of 256kB"},
	} {
		_, err := loadText(t, test.text, "")
		if err == nil || !strings.Contains(err.Error(), test.want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("got  %v\nwant %s", err, test.want)
		}
	}
}

func FuzzParseNeverPanics(f *testing.F) {
	f.Add([]byte(minimal + "table: &t {key: [a], <<: *t}"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if config, err := parse(data, "", ""); (config == nil) == (err == nil) {
			t.Errorf("got %v and %v", config, err)
		}
	})
}

package doctor

import (
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
)

func TestApplicationThatKeysByCredentialIsWarnedOf(t *testing.T) {
	for header, want := range map[string]Level{"Authorization": Warning, "X-Tenant-ID": OK} {
		gateway := config.Gateway{Tenant: config.Tenant{Header: header}, Routes: []config.Route{{Match: "POST /pay", Mode: config.ModeRoute}}}
		v := &visit{cfg: &config.Config{Gateway: gateway}}
		v.checkRequests(t.Context())
		if got := v.findings; len(got) != 1 || got[0].Level != want {
			t.Errorf("%s gave %+v, want %v", header, got, want)
		}
	}
}

func TestRegionsThatKeyOrRedactRequestsDifferentlyAreNamed(t *testing.T) {
	t.Parallel()
	hashKey := strings.Repeat("k", 32)
	m := meshtest.Start(t, meshtest.Options{Regions: 2, Configure: func(c *config.Config) {
		c.Gateway.Upstream, c.Gateway.Tenant = "http://127.0.0.1:0", config.Tenant{Credential: "Authorization", HashKey: hashKey}
		c.Gateway.Routes = []config.Route{{Match: "POST /pay", Mode: config.ModeEnforce}}
		if c.Region == "b" {
			c.Table.Redact = []string{"response.secret"}
		}
	}})
	with := func(tenant config.Tenant, routes ...config.Route) examination {
		cfg := *m.A.Config
		cfg.Gateway.Tenant, cfg.Gateway.Routes = tenant, routes
		return examine(t, &cfg)
	}
	pay := m.A.Config.Gateway.Routes[0]
	e := with(config.Tenant{Credential: "authorization", HashKey: hashKey}, pay)
	e.expect("b", "keys", OK, "")
	e.expect("b", "mapping", Warning, `only b lists "response.secret" in table.redact`)

	with(config.Tenant{Header: "X-Tenant"}, pay).expect("b", "keys", Problem, "gateway.tenant is credential against header in a")

	pay.Key.JSON = "id"
	e = with(config.Tenant{Credential: "X-Api-Key"}, pay, config.Route{Match: "POST /refund", Mode: config.ModeEnforce})
	e.expect("b", "keys", Problem, "gateway.tenant.hash_key differs")
	e.expect("b", "keys", Warning, "Authorization against X-Api-Key")
	e.expect("b", "keys", Warning, "key in JSON member id")
	e.expect("b", "keys", Warning, `"POST /refund" has (no entry)`)
}

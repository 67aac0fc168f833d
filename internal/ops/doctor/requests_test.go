package doctor_test

import (
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/ops/doctor"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
)

func TestApplicationThatKeysByCredentialIsWarnedOf(t *testing.T) {
	for header, want := range map[string]doctor.Level{"Authorization": doctor.Warning, "X-Tenant-ID": doctor.OK} {
		gateway := config.Gateway{Tenant: config.Tenant{Header: header}, Routes: []config.Route{{Match: "POST /pay", Mode: config.ModeRoute}}}
		cfg := alone("not a database")
		cfg.Gateway = gateway
		examine(t, cfg).expect("a", "gateway", want, "")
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
	e.expect("b", "keys", doctor.OK, "")
	e.expect("b", "mapping", doctor.Warning, `only b lists "response.secret" in table.redact`)

	with(config.Tenant{Header: "X-Tenant"}, pay).expect("b", "keys", doctor.Problem, "gateway.tenant is credential against header in a")

	pay.Key.JSON = "id"
	e = with(config.Tenant{Credential: "X-Api-Key"}, pay, config.Route{Match: "POST /refund", Mode: config.ModeEnforce})
	e.expect("b", "keys", doctor.Problem, "gateway.tenant.hash_key differs")
	e.expect("b", "keys", doctor.Warning, "Authorization against X-Api-Key")
	e.expect("b", "keys", doctor.Warning, "key in JSON member id")
	e.expect("b", "keys", doctor.Warning, `"POST /refund" has (no entry)`)
}

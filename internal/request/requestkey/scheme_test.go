package requestkey

import (
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/config"
)

func TestSchemesConflictOnlyWhereOneRequestIsSurelyTwoKeys(t *testing.T) {
	header := config.Tenant{Header: "X-Tenant"}
	pay := config.Route{Match: "POST /pay", Scope: "pay", Mode: config.ModeEnforce}
	scheme := func(tenant config.Tenant, routes ...config.Route) Scheme {
		return SchemeOf(&config.Config{Gateway: config.Gateway{Tenant: tenant, Routes: routes}})
	}
	for name, c := range map[string]struct {
		other Scheme
		want  string
	}{
		"another kind of tenant":   {scheme(config.Tenant{Single: true}, pay), "gateway.tenant is"},
		"the middleware's tenant":  {scheme(config.Tenant{Credential: "Authorization"}), "gateway.tenant is"},
		"another scope":            {scheme(header, config.Route{Match: pay.Match, Mode: pay.Mode}), "scope"},
		"another source":           {scheme(header, config.Route{Match: pay.Match, Scope: pay.Scope, Mode: pay.Mode, Key: config.KeySource{JSON: "id"}}), "JSON member id"},
		"other columns":            {scheme(header, config.Route{Match: pay.Match, Scope: pay.Scope, Mode: pay.Mode, Columns: map[string]string{"key": "v2:{key}"}}), "v2:"},
		"another header":           {scheme(config.Tenant{Header: "X-User"}, pay), ""},
		"a route being rolled out": {scheme(header, pay, config.Route{Match: "POST /ship", Mode: pay.Mode}), ""},
		"no gateway":               {scheme(config.Tenant{}), ""},
	} {
		ours := scheme(header, pay)
		for _, got := range []string{ours.Conflict(c.other), c.other.Conflict(ours)} {
			if (got == "") != (c.want == "") || !strings.Contains(got, c.want) {
				t.Errorf("%s: got %q, want %q", name, got, c.want)
			}
		}
	}
}

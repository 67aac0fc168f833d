package doctor

import (
	"strings"
	"testing"

	"github.com/idemesh/idemesh/internal/config"
)

func TestGatewayThatReplaysToAnyoneOrStoresCredentialsIsWarnedOf(t *testing.T) {
	header := config.Tenant{Header: "X-Tenant-ID"}
	for _, c := range []struct {
		gateway    config.Gateway
		mode, want string
	}{
		{config.Gateway{Tenant: header}, config.ModeEnforce, "anyone who sends its key"},
		{config.Gateway{Tenant: config.Tenant{Single: true}}, config.ModeEnforce, "anyone who sends its key"},
		{config.Gateway{Tenant: config.Tenant{Header: "authorization"}, TrustedProxy: true}, config.ModeRoute, "{credential: authorization}"},
		{config.Gateway{Tenant: header}, config.ModeRoute, ""},
		{config.Gateway{Tenant: header, TrustedProxy: true}, config.ModeEnforce, ""},
		{config.Gateway{Tenant: header, Auth: config.Auth{URL: "http://127.0.0.1:3000"}}, config.ModeEnforce, ""},
		{config.Gateway{Tenant: config.Tenant{Credential: "Authorization"}}, config.ModeEnforce, ""},
	} {
		c.gateway.Routes = []config.Route{{Match: "POST /pay", Mode: c.mode}}
		v := &visit{cfg: &config.Config{Gateway: c.gateway}}
		v.checkRequests(t.Context())
		if got := v.findings; len(got) != 1 || (got[0].Level == Warning) != (c.want != "") || !strings.Contains(got[0].Detail, c.want) {
			t.Errorf("%+v gave %+v, want %q", c.gateway, got, c.want)
		}
	}
}

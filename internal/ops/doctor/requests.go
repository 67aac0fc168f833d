package doctor

import (
	"context"

	"github.com/idemesh/idemesh/internal/config"
)

// checkRequests looks at who can get a stored answer, and at what is kept of it.
func (v *visit) checkRequests(ctx context.Context) {
	if len(v.cfg.Gateway.Routes) > 0 {
		v.run(ctx, "gateway", v.checkGateway)
	}
	if v.table != nil && len(v.table.Mapping.Redact) > 0 {
		v.run(ctx, "redaction", func(context.Context) error { return v.table.CheckRedact() })
	}
}

func (v *visit) checkGateway(context.Context) error {
	g := &v.cfg.Gateway
	if config.HoldsCredentials(g.Tenant.Header) && g.Auth.URL == "" {
		v.note(Warning, "the %s header is stored as the tenant, so credentials reach the table, webhooks and the dashboard; use tenant: {credential: %[1]s}, or gateway.auth", g.Tenant.Header)
		return nil
	}
	if g.Auth.URL != "" || g.Tenant.Credential != "" || g.TrustedProxy {
		return nil
	}
	for _, route := range g.Routes {
		if route.Mode == config.ModeEnforce {
			v.note(Warning, "route %q replays an answer to anyone who sends its key; set gateway.auth or gateway.tenant.credential, or gateway.trusted_proxy: true if a proxy in front authenticates every request", route.Match)
		}
	}
	return nil
}

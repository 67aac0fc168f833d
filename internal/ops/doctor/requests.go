package doctor

import (
	"context"
	"fmt"
	"slices"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/request/forward"
	"github.com/idemesh/idemesh/internal/request/requestkey"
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
	if g.Auth.URL != "" && g.Tenant.Single && g.Enforces() {
		v.note(Warning, "with tenant.single, any authenticated caller who sends another's key gets that answer, and their own request does not run; unless all callers are one party, have gateway.auth name the caller in a header, and set tenant: {header: NAME}")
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

// checkKeys compares how this region's file and a peer's running agent turn requests into keys.
func (v *visit) checkKeys(ctx context.Context) error {
	node, err := peer.FromConfig(v.cfg)
	if err != nil {
		return err
	}
	defer node.Close()
	theirs, err := forward.AskScheme(ctx, node, v.region)
	if err != nil {
		v.note(Warning, "its gateway's settings were not compared, as an earlier release does not give them; finish the upgrade (%v)", err)
		return nil
	}
	if len(theirs.Routes) == 0 {
		v.note(Warning, "it has no gateway.routes, so nothing was compared; if its application uses the Go middleware, give that the tenant, scopes and keys of %s", v.cfg.Region)
		return nil
	}
	ours := requestkey.SchemeOf(v.cfg)
	for _, difference := range theirs.OtherDifferences(ours) {
		v.note(Warning, "%s in %s; a retry in the other region runs again unless both find the same key, so give both the same gateway settings", difference, v.cfg.Region)
	}
	if difference := theirs.TenantDifference(ours); difference != "" {
		return fmt.Errorf("%s in %s, so a retry in the other region is a new key and runs again; give both the same gateway.tenant and restart the agent, which makes that region's existing keys new", difference, v.cfg.Region)
	}
	return nil
}

// compareRedaction warns because each region redacts only the copies that it stores.
func (v *visit) compareRedaction(from, other *visit) {
	for _, entry := range from.table.Mapping.Redact {
		if !slices.Contains(other.table.Mapping.Redact, entry) {
			v.note(Warning, "only %s lists %q in table.redact, so it can reach the conflicts, webhooks and dashboard of %s; list it there too, and run `idemesh migrate`", from.region, entry, other.region)
		}
	}
}

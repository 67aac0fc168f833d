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

// checkGateway looks at which secrets are copied with a row.
func (v *visit) checkGateway(context.Context) error {
	g := &v.cfg.Gateway
	if config.HoldsCredentials(g.Tenant.Header) && g.Auth.URL == "" {
		v.note(Warning, "the application keeps the %s header in its keys, so credentials reach webhooks and the dashboard; have it keep the caller's id, and name that with gateway.auth", g.Tenant.Header)
	}
	return nil
}

// checkKeys compares how this region's file and a peer's running agent turn requests into keys.
func (v *visit) checkKeys(ctx context.Context, node *peer.Node) error {
	theirs, err := forward.AskScheme(ctx, node, v.region)
	if err != nil {
		v.note(Warning, "its gateway's settings were not compared: %v", err)
		return nil
	}
	if !theirs.Known() {
		v.note(Warning, "it has no gateway.routes, so nothing was compared; if its application uses the Go middleware, give that the tenant, scopes and keys of %s", v.cfg.Region)
		return nil
	}
	ours := requestkey.SchemeOf(v.cfg)
	for _, difference := range theirs.OtherDifferences(ours) {
		v.note(Warning, "%s in %s; a retry in the other region runs again unless both find the same key, so give both the same gateway settings", difference, v.cfg.Region)
	}
	if difference := theirs.Conflict(ours); difference != "" {
		return fmt.Errorf("%s in %s, so a retry in the other region would be a new key, and one of the two agents would stop; give both the same gateway settings", difference, v.cfg.Region)
	}
	return nil
}

// compareRedaction warns because each region redacts only the copies that it stores.
func (v *visit) compareRedaction(from, other *visit) {
	for _, entry := range from.Tables[v.mapping.Label()].Mapping.Redact {
		if !slices.Contains(other.Tables[v.mapping.Label()].Mapping.Redact, entry) {
			v.note(Warning, "only %s lists %q in table.redact, so it can reach the conflicts, webhooks and dashboard of %s; list it there too, and run `idemesh migrate`", from.region, entry, other.region)
		}
	}
}

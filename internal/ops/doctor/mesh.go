package doctor

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/agent"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/feed"
	"github.com/idemesh/idemesh/internal/mesh/peer"
	"github.com/idemesh/idemesh/internal/mesh/quorum"
	"github.com/idemesh/idemesh/internal/mesh/replicate"
)

// checkMesh holds what a database knows of the other regions against the configuration.
func (v *visit) checkMesh(ctx context.Context) error {
	status, err := replicate.ReadStatus(ctx, v.conn, v.cfg.LagSLO)
	if err != nil {
		return err
	}
	if v.paused = status.PausedAt != nil; v.paused {
		v.note(Warning, "it is paused, so no region reads it; when its upgrade is over, run: idemesh region resume --region %s", v.region)
	}
	listed := []string{v.region}
	for _, p := range status.Peers {
		listed = append(listed, p.Region)
		if _, configured := v.cfg.Regions[p.Region]; !configured {
			v.note(Problem, "compensations wait for region %s, which is not in the configuration; add it again, or run: idemesh region remove %[1]s", p.Region)
		}
	}
	for _, region := range append(v.cfg.Peers(), v.cfg.Region) {
		if !slices.Contains(listed, region) {
			v.note(Problem, "%s does not count %s among its regions; add it to the configuration there and restart that agent, or take a removed region out of this one", v.region, region)
		}
	}
	for _, slot := range status.Slots {
		if slot.Region == "" {
			v.note(Problem, "slot %s belongs to no known region, and keeps %d bytes of WAL; run: SELECT pg_drop_replication_slot(%s)", slot.Name, slot.RetainedBytes, keytable.Literal(slot.Name))
		}
	}
	if status.SetAside > 0 {
		v.note(Problem, "%d keys are set aside, the oldest because: %s; remove the cause, and the agent stores them by itself", status.SetAside, status.SetAsideCause)
	}
	return nil
}

func (v *visit) checkLink(context.Context) error { return nil } // TODO

func (v *visit) checkAgent(ctx context.Context) error {
	theirs := *v.cfg
	theirs.Region = v.region
	if v.region != v.cfg.Region && theirs.Local().Agent == "" {
		v.note(Warning, "it has no address, so retries cannot be routed to this region; set regions.%s.agent", v.region)
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, checkTimeout/2)
	defer cancel()
	status, err := admin.Get[agent.Status](ctx, &theirs, agent.StatusPath)
	switch {
	case err != nil:
		v.note(Warning, "%s gives no status: %s; if it is not started yet, run: idemesh run --region %s", admin.URL(&theirs), refusal(err), v.region)
		return nil
	case status.Region != v.region || status.Agent == nil:
		return fmt.Errorf("%s is the agent of region %q; correct regions.%s.agent", admin.URL(&theirs), status.Region, v.region)
	case status.Agent.Version != v.version:
		v.note(Warning, "it runs version %s, and this is %s; finish the upgrade", status.Agent.Version, v.version)
	}
	for _, p := range status.Peers {
		if p.State == feed.Down {
			v.note(Problem, "it cannot read %s: %s", p.Region, p.Error)
		}
	}
	if v.region == v.cfg.Region {
		return nil
	}
	node, err := peer.FromConfig(v.cfg)
	if err != nil {
		return err
	}
	defer node.Close()
	if err := node.Ping(ctx, v.region); err != nil {
		return fmt.Errorf("%w; every region needs the same secret, and this one among its regions", err)
	}
	v.takesCalls = true
	return nil
}

func (v *visit) checkQuorum(context.Context) error {
	if warning := quorum.Warning(len(v.cfg.Regions)); warning != "" {
		v.note(Warning, "%s", warning)
	}
	return nil
}

// maxSkew is where the completion that stands may no longer be the one that a client saw last.
const maxSkew = time.Second

func (v *visit) compare(ctx context.Context, here *visit) {
	if v.clock != nil && here.clock != nil {
		v.run(ctx, "clock", func(context.Context) error {
			v.compareClocks(here)
			return nil
		})
	}
	if v.encoding != "" && here.encoding != "" && v.encoding != here.encoding {
		v.check = "encodings"
		v.note(Warning, "its database is %s, and that of %s is %s; a row that one of them cannot hold is set aside there, so use UTF8 in both", v.encoding, here.region, here.encoding)
	}
	if v.takesCalls && len(v.cfg.Gateway.Routes) > 0 {
		v.run(ctx, "keys", v.checkKeys)
	}
	if v.table != nil && here.table != nil {
		v.run(ctx, "mapping", func(context.Context) error { return v.compareTables(here) })
	}
}

func (v *visit) compareClocks(here *visit) {
	skew := (v.clock.ahead - here.clock.ahead).Abs()
	if skew-v.clock.giveOrTake-here.clock.giveOrTake > maxSkew {
		v.note(Warning, "its database's clock is %v from that of %s, which shifts expiries and who wins a race; run NTP on both servers", skew.Round(100*time.Millisecond), here.region)
	}
}

func (v *visit) compareTables(here *visit) error {
	for _, pair := range [][2]*visit{{here, v}, {v, here}} {
		v.compareRedaction(pair[0], pair[1])
		for _, column := range pair[0].table.Columns {
			other, found := pair[1].table.Column(column.Name)
			switch {
			case !found:
				v.note(Warning, "only %s has column %q; its values wait in %s until you add it there", pair[0].region, column.Name, pair[1].region)
			case other.FullType != column.FullType && pair[0] == here:
				v.note(Warning, "column %q is %s, but %s in %s; a value that does not fit is set aside, so give both one type", column.Name, other.FullType, column.FullType, here.region)
			}
		}
	}
	if difference := v.table.Mapping.Disagreement(here.table.Mapping); difference != "" {
		return fmt.Errorf("%s in %s; give both regions the same table section and run `idemesh migrate`", difference, here.region)
	}
	return nil
}

package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/mesh/gossip"
	"github.com/idemesh/idemesh/internal/mesh/replicate"
	"github.com/idemesh/idemesh/internal/regionstatus"
)

func newStatus() *cobra.Command {
	cmd := withJSON(&cobra.Command{
		Use:   "status",
		Short: "Show this region's capture, lag, routing, overrides and queue",
		Long: `Asks the region's agent. If that does not answer, shows what the region's
database knows.`,
	})
	return withConfig(cmd, func(c *call) error {
		status, unanswered := askStatus(c.Context(), c.cfg)
		if unanswered != nil {
			var err error
			if status, err = readStatus(c.Context(), c.cfg); err != nil {
				return err
			}
		}
		return c.report(status, func(p *page) {
			describeAgent(p, status, unanswered)
			describeRouting(p, status)
			describeQueue(p, status.Compensations)
			describeQuorum(p, status.Quorum)
			describeReplication(p, status.Status)
			describeMesh(p, status.Mesh)
			if len(status.InForce) > 0 {
				p.row()
				describeOverrides(p, status.Listing)
			}
		})
	})
}

func askStatus(ctx context.Context, cfg *config.Config) (*regionstatus.Region, error) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	status, err := admin.Get[regionstatus.Region](ctx, cfg, regionstatus.Path)
	if err != nil {
		return nil, err
	}
	if status.Region != cfg.Region || status.Agent == nil {
		return nil, fmt.Errorf("%s is not the agent of %s", admin.URL(cfg), cfg.Region)
	}
	return &status, nil
}

func readStatus(ctx context.Context, cfg *config.Config) (*regionstatus.Region, error) {
	pool, err := db.Connect(ctx, cfg.Local().Database)
	if err != nil {
		return nil, err
	}
	defer pool.Close()
	return regionstatus.Read(ctx, pool, cfg)
}

func describeAgent(p *page, status *regionstatus.Region, unanswered error) {
	p.row("Region", status.Region)
	switch {
	case status.Agent == nil:
		p.row("Agent", fmt.Sprintf("gave no status, so this comes from the database (%v)", unanswered))
	case status.Agent.Leading:
		p.row("Agent", status.Agent.Version+", replicating")
	default:
		p.row("Agent", status.Agent.Version+", standing by")
	}
	p.row("Lag SLO", seconds(status.LagSLOSeconds))
}

func describeReplication(p *page, status replicate.Status) {
	if trouble := status.CaptureTrouble(); trouble != nil {
		p.row("Capture", trouble.String())
	} else {
		p.row("Capture", "keeps up")
	}
	for _, slot := range status.Slots {
		text := fmt.Sprintf("%s keeps %s of WAL", slot.Name, config.Bytes(slot.RetainedBytes))
		if slot.Region == "" {
			text += "; an earlier release has left it, so run `idemesh migrate`"
		}
		p.row("Slot", text)
	}
	for _, left := range status.StandbySlots {
		p.row("Standby", fmt.Sprintf("a slot keeps %s of WAL; %s", config.Bytes(left.RetainedBytes), left.Fix()))
	}
	if status.SetAside > 0 {
		p.row("Set aside", fmt.Sprintf("%d keys, retried until they can be stored; the oldest: %s", status.SetAside, status.SetAsideCause))
	}
	if len(status.Peers) > 0 {
		p.row()
		p.row("PEER", "STATE", "LAG", "SLO", "APPLIED", "NOTE")
	}
	for _, peer := range status.Peers {
		slo, note := "missed", peer.Error
		if peer.WithinSLO {
			slo = "met"
		}
		if note == "" && peer.ResyncReason != "" {
			note = fmt.Sprintf("%s; %d rows merged so far", peer.ResyncReason, peer.ResyncRows)
		}
		if !peer.WithinSLO && peer.LagSeconds == nil && !peer.HeardAt.IsZero() {
			note = strings.TrimSuffix("last heard "+instant(peer.HeardAt)+"; "+note, "; ")
		}
		p.row(peer.Region, peer.State, lagText(peer.LagSeconds), slo, peer.Applied, cmp.Or(strings.Join(strings.Fields(note), " "), "-"))
	}
}

func describeRouting(p *page, status *regionstatus.Region) {
	if status.Routing == nil {
		return
	}
	text := "in sync, so keys are served here"
	if routing := status.Routing; routing.DrainedTo != "" {
		text = "drained to " + routing.DrainedTo
	} else if len(routing.Asking) > 0 {
		text = "asking " + strings.Join(routing.Asking, ", ") + " about each new key"
	}
	if silent := status.Routing.Silent; len(silent) > 0 {
		text += "; no answer from " + strings.Join(silent, ", ")
	}
	p.row("Routing", text)
}

func describeMesh(p *page, view *gossip.View) {
	if view == nil {
		return
	}
	p.row()
	p.row("GOSSIP", "STATE", "HEARD", "BEHIND")
	for _, region := range view.Regions {
		state, heard := "silent", "never"
		if region.Alive {
			state = "alive"
		}
		if region.AgeSeconds != nil {
			heard = seconds(*region.AgeSeconds).String() + " ago"
		}
		var lags []string
		for _, peer := range region.Peers {
			lags = append(lags, peer.Region+" "+lagText(peer.LagSeconds))
		}
		p.row(region.Region, state, heard, cmp.Or(strings.Join(lags, ", "), "-"))
	}
}

func lagText(lag *float64) string {
	if lag == nil {
		return "unknown"
	}
	return seconds(*lag).String()
}

func seconds(value float64) time.Duration {
	return time.Duration(value * float64(time.Second)).Round(time.Millisecond)
}

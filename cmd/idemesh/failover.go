package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"time"

	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/mesh/failover"
	"github.com/idemesh/idemesh/internal/mesh/failover/override"
)

func newFailover() *cobra.Command {
	return newGroup("failover", "Send a region's traffic to another region", newFailoverSet(), newFailoverClear(), newFailoverList())
}

func newFailoverSet() *cobra.Command {
	cmd := withJSON(&cobra.Command{
		Use:   "set --from REGION --to REGION --reason TEXT",
		Short: "Have one region serve another's traffic",
		Long: `Shows what is at risk, asks, and then says which regions have taken the
override. It needs only the agent of the region named by --region.`,
	})
	var request failover.SetRequest
	flags := cmd.Flags()
	flags.StringVar(&request.From, "from", "", "the `region` to drain")
	flags.StringVar(&request.To, "to", "", "the `region` that serves its traffic")
	flags.StringVar(&request.Reason, "reason", "", "`text` for the audit trail")
	flags.StringVar(&request.Author, "by", "", "the `name` for the audit trail (default user@host)")
	flags.BoolVar(&request.Force, "force", false, "accept a target that does not answer")
	ttl := flags.Duration("ttl", 0, "end the override after this long (default: when cleared)")
	return withConfig(withYes(cmd), func(c *call) error {
		if request.From == "" || request.To == "" || request.Reason == "" {
			return errors.New("failover set needs --from, --to and --reason")
		}
		request.Author = cmp.Or(request.Author, operator())
		if flags.Changed("ttl") {
			request.TTL = ttl.String()
		}
		query := url.Values{"from": {request.From}, "to": {request.To}}
		risk, err := askAgent(c, func(ctx context.Context) (failover.Risk, error) {
			return admin.Get[failover.Risk](ctx, c.cfg, failover.Path+"/risk?"+query.Encode())
		})
		if err != nil {
			return err
		}
		// Standard output is for the result alone.
		if err := writePage(c.ErrOrStderr(), func(p *page) { describeRisk(p, risk) }); err != nil {
			return err
		}
		if !risk.ToAnswers && !request.Force {
			return fmt.Errorf("%s does not answer: choose another target, or add --force", risk.To)
		}
		if err := c.confirm(fmt.Sprintf("Send the traffic of %s to %s?", risk.From, risk.To)); err != nil {
			return err
		}
		request.Replaces = &risk.Replaces
		return changeOverride(c, failover.Path, request)
	})
}

func newFailoverClear() *cobra.Command {
	cmd := withJSON(&cobra.Command{Use: "clear --from REGION", Short: "Give a region its traffic back"})
	var request failover.ClearRequest
	cmd.Flags().StringVar(&request.From, "from", "", "the drained `region`")
	cmd.Flags().StringVar(&request.Reason, "reason", "", "`text` for the audit trail")
	cmd.Flags().StringVar(&request.Author, "by", "", "the `name` for the audit trail (default user@host)")
	id := cmd.Flags().String("id", "", "refuse unless the override is still the one that list printed with this `id`")
	return withConfig(cmd, func(c *call) error {
		if c.Flags().Changed("id") {
			request.Replaces = id
		}
		if request.From == "" {
			return errors.New("failover clear needs --from")
		}
		request.Author = cmp.Or(request.Author, operator())
		return changeOverride(c, failover.Path+"/clear", request)
	})
}

func newFailoverList() *cobra.Command {
	cmd := withJSON(&cobra.Command{Use: "list", Short: "List the overrides that stand"})
	history := cmd.Flags().Bool("history", false, "list the audit trail instead")
	return withConfig(cmd, func(c *call) error {
		if *history {
			return showFromAgent(c, failover.Path+"/history", describeAuditTrail)
		}
		return showFromAgent(c, failover.Path, func(p *page, listing override.Listing) {
			if len(listing.InForce) == 0 {
				p.linef("No override is in force.")
			}
			describeOverrides(p, listing)
		})
	})
}

func showFromAgent[T any](c *call, path string, describe func(*page, T)) error {
	value, err := askAgent(c, func(ctx context.Context) (T, error) { return admin.Get[T](ctx, c.cfg, path) })
	if err != nil {
		return err
	}
	return c.report(value, func(p *page) { describe(p, value) })
}

func changeOverride[Request any](c *call, path string, request Request) error {
	outcome, err := askAgent(c, func(ctx context.Context) (failover.Outcome, error) {
		return admin.Post[failover.Outcome](ctx, c.cfg, path, request)
	})
	if err != nil {
		return err
	}
	return c.report(outcome, func(p *page) { describeOutcome(p, outcome) })
}

func askAgent[T any](c *call, ask func(context.Context) (T, error)) (T, error) {
	// The agent may wait for a silent region or database three times.
	ctx, cancel := context.WithTimeout(c.Context(), 10*time.Second+5*c.cfg.Routing.LookupTimeout)
	defer cancel()
	answer, err := ask(ctx)
	if _, unanswered := errors.AsType[*url.Error](err); unanswered {
		err = fmt.Errorf("the agent of %s does not answer; any other region's will do, with --region: %w", c.cfg.Region, err)
	}
	return answer, err
}

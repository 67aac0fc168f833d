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
	"github.com/idemesh/idemesh/internal/config"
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
	return withConfig(withYes(cmd), func(cmd *cobra.Command, _ []string, cfg *config.Config) error {
		if request.From == "" || request.To == "" || request.Reason == "" {
			return errors.New("failover set needs --from, --to and --reason")
		}
		request.Author = cmp.Or(request.Author, operator())
		if flags.Changed("ttl") {
			request.TTL = ttl.String()
		}
		query := url.Values{"from": {request.From}, "to": {request.To}}
		risk, err := askAgent(cmd, cfg, func(ctx context.Context) (failover.Risk, error) {
			return admin.Get[failover.Risk](ctx, cfg, failover.Path+"/risk?"+query.Encode())
		})
		if err != nil {
			return err
		}
		// Standard output is for the result alone.
		if err := writePage(cmd.ErrOrStderr(), func(p *page) { describeRisk(p, risk) }); err != nil {
			return err
		}
		if !risk.ToAnswers && !request.Force {
			return fmt.Errorf("%s does not answer: choose another target, or add --force", risk.To)
		}
		if err := confirm(cmd, fmt.Sprintf("Send the traffic of %s to %s?", risk.From, risk.To)); err != nil {
			return err
		}
		request.Replaces = &risk.Replaces
		return changeOverride(cmd, cfg, failover.Path, request)
	})
}

func newFailoverClear() *cobra.Command {
	cmd := withJSON(&cobra.Command{Use: "clear --from REGION", Short: "Give a region its traffic back"})
	var request failover.ClearRequest
	cmd.Flags().StringVar(&request.From, "from", "", "the drained `region`")
	cmd.Flags().StringVar(&request.Reason, "reason", "", "`text` for the audit trail")
	cmd.Flags().StringVar(&request.Author, "by", "", "the `name` for the audit trail (default user@host)")
	id := cmd.Flags().String("id", "", "refuse unless the override is still the one that list printed with this `id`")
	return withConfig(cmd, func(cmd *cobra.Command, _ []string, cfg *config.Config) error {
		if cmd.Flags().Changed("id") {
			request.Replaces = id
		}
		if request.From == "" {
			return errors.New("failover clear needs --from")
		}
		request.Author = cmp.Or(request.Author, operator())
		return changeOverride(cmd, cfg, failover.Path+"/clear", request)
	})
}

func newFailoverList() *cobra.Command {
	cmd := withJSON(&cobra.Command{Use: "list", Short: "List the overrides that stand"})
	history := cmd.Flags().Bool("history", false, "list the audit trail instead")
	return withConfig(cmd, func(cmd *cobra.Command, _ []string, cfg *config.Config) error {
		if *history {
			return showFromAgent(cmd, cfg, failover.Path+"/history", describeAuditTrail)
		}
		return showFromAgent(cmd, cfg, failover.Path, func(p *page, listing override.Listing) {
			if len(listing.InForce) == 0 {
				p.linef("No override is in force.")
			}
			describeOverrides(p, listing)
		})
	})
}

func showFromAgent[T any](cmd *cobra.Command, cfg *config.Config, path string, describe func(*page, T)) error {
	value, err := askAgent(cmd, cfg, func(ctx context.Context) (T, error) { return admin.Get[T](ctx, cfg, path) })
	if err != nil {
		return err
	}
	return report(cmd, value, func(p *page) { describe(p, value) })
}

func changeOverride[Request any](cmd *cobra.Command, cfg *config.Config, path string, request Request) error {
	outcome, err := askAgent(cmd, cfg, func(ctx context.Context) (failover.Outcome, error) {
		return admin.Post[failover.Outcome](ctx, cfg, path, request)
	})
	if err != nil {
		return err
	}
	return report(cmd, outcome, func(p *page) { describeOutcome(p, outcome) })
}

func askAgent[T any](cmd *cobra.Command, cfg *config.Config, ask func(context.Context) (T, error)) (T, error) {
	// The agent may wait for a silent region or database three times.
	ctx, cancel := context.WithTimeout(cmd.Context(), 10*time.Second+5*cfg.Routing.LookupTimeout)
	defer cancel()
	answer, err := ask(ctx)
	if _, unanswered := errors.AsType[*url.Error](err); unanswered {
		err = fmt.Errorf("the agent of %s does not answer; any other region's will do, with --region: %w", cfg.Region, err)
	}
	return answer, err
}

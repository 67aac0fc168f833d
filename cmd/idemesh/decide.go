package main

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/compensation"
)

func newDecision(items listing[compensation.Item], action compensation.Action, short string) *cobra.Command {
	cmd := withYes(withJSON(&cobra.Command{Use: string(action) + " ID...", Short: short, Args: cobra.ArbitraryArgs}))
	cmd.Long = short + ".\n\nGive their ids, or --all and any filters. --all shows the count by reason and asks first."
	var decision compensation.Decision
	cmd.Flags().StringVar(&decision.Note, "note", "", "`text` for the audit trail")
	cmd.Flags().StringVar(&decision.Actor, "by", "", "the `name` for the audit trail (default user@host)")
	judgedAt := cmd.Flags().String("judged-at", "", "refuse if the item has changed since show printed this `time`")
	all := cmd.Flags().Bool("all", false, "decide all that match the filters, in place of ids")
	var filter compensation.Filter
	readTimes := items.filterFlags(cmd, &filter)
	var allDead bool
	if action == compensation.Retry {
		cmd.Flags().BoolVar(&allDead, "all-dead", false, "retry every dead compensation, without asking")
	}
	return withStore(cmd, func(c *call) error {
		ids := c.args
		if err := cmp.Or(checkChoiceOfItems(c, ids, *all, allDead), readTimes()); err != nil {
			return err
		}
		if c.Flags().Changed("judged-at") && (decision.JudgedAt.UnmarshalText([]byte(*judgedAt)) != nil || decision.JudgedAt.IsZero()) {
			return fmt.Errorf(`--judged-at must be the time that %s show prints after "Judged at"`, c.Parent().CommandPath())
		}
		decision.Actor = cmp.Or(decision.Actor, operator())
		if *all {
			return decideAll(c, action, filter, decision)
		}
		if allDead {
			for item, err := range compensation.All(c.Context(), c.queue.Items, compensation.Filter{State: compensation.Dead, Brief: true}) {
				if err != nil {
					return err
				}
				ids = append(ids, item.ID)
			}
		}
		return decideEach(c, action, ids, decision)
	})
}

// checkChoiceOfItems refuses flags that would decide other items than were meant.
func checkChoiceOfItems(c *call, ids []string, all, allDead bool) error {
	for _, name := range []string{"table", "key", "kind", "state", "reason", "since", "until"} {
		switch flag := c.Flags().Lookup(name); {
		case flag.Changed && !all:
			return fmt.Errorf("--%s goes with --all", name)
		case flag.Changed && flag.Value.String() == "": // As from an unset variable.
			return fmt.Errorf("--%s is empty, and would match everything; give a value or leave it out", name)
		}
	}
	switch {
	case all && (len(ids) > 0 || allDead):
		return errors.New("--all takes filters, and no ids or --all-dead")
	case len(ids) == 0 && !all && !allDead:
		return fmt.Errorf("%s needs an id, or --all; %s list gives the ids", c.CommandPath(), c.Parent().CommandPath())
	case c.Flags().Changed("judged-at") && (len(ids) != 1 || allDead):
		return errors.New("--judged-at goes with one id")
	}
	return nil
}

// decideEach goes on after a refusal.
func decideEach(c *call, action compensation.Action, ids []string, d compensation.Decision) error {
	decided := []compensation.Item{}
	var refusals []error
	for _, id := range ids {
		detail, err := c.queue.Decide(c.Context(), id, action, d)
		refusals = append(refusals, err)
		if err == nil {
			decided = append(decided, detail.Item)
		}
	}
	return errors.Join(append(refusals, c.report(decided, func(p *page) {
		if len(ids) == 0 {
			p.linef("No compensation is dead.")
		}
		for _, item := range decided {
			p.linef("%s: %s (%s) is %s", item.ID, item.Kind, item.Reason, stateText(item))
		}
	}))...)
}

// decideAll shows what matches, asks, and decides what has not changed meanwhile.
func decideAll(c *call, action compensation.Action, f compensation.Filter, d compensation.Decision) error {
	count, err := c.queue.Count(c.Context(), action, f)
	if err != nil {
		return err
	}
	if count.Total == 0 {
		return c.report(compensation.BulkResult{}, func(p *page) { p.linef("There is no matching compensation to %s.", action) })
	}
	if err := writePage(c.ErrOrStderr(), func(p *page) { describeCount(p, count) }); err != nil {
		return err
	}
	if err := c.confirm(fmt.Sprintf("Do you want to %s these %d?", action, count.Total)); err != nil {
		return err
	}
	result, err := c.queue.DecideAll(c.Context(), compensation.BulkDecision{Selection: count.Selection, Actor: d.Actor, Note: d.Note}, time.Time{})
	if err != nil {
		return err
	}
	return c.report(result, func(p *page) {
		p.linef("Decided %d of %d.", result.Decided, count.Total)
		if result.Skipped > 0 {
			p.linef("Skipped %d that had changed or had a delivery under way; run the command again to count them anew.", result.Skipped)
		}
	})
}

func describeCount(p *page, count compensation.Count) {
	p.row("COUNT", "STATE", "KIND", "REASON")
	for _, g := range count.Groups {
		state := stateText(compensation.Item{State: g.State, Overturned: g.Overturned})
		if g.Restored {
			state += " (restored)"
		}
		p.row(g.Count, state, g.Kind, explained(g.Reason))
	}
}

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
	return withQueue(cmd, func(cmd *cobra.Command, ids []string, queue *compensation.Queue) error {
		if err := cmp.Or(checkChoiceOfItems(cmd, ids, *all, allDead), readTimes()); err != nil {
			return err
		}
		if cmd.Flags().Changed("judged-at") && (decision.JudgedAt.UnmarshalText([]byte(*judgedAt)) != nil || decision.JudgedAt.IsZero()) {
			return fmt.Errorf(`--judged-at must be the time that %s show prints after "Judged at"`, cmd.Parent().CommandPath())
		}
		decision.Actor = cmp.Or(decision.Actor, operator())
		if *all {
			return decideAll(cmd, queue, action, filter, decision)
		}
		if allDead {
			for item, err := range compensation.All(cmd.Context(), queue.Items, compensation.Filter{State: compensation.Dead, Brief: true}) {
				if err != nil {
					return err
				}
				ids = append(ids, item.ID)
			}
		}
		return decideEach(cmd, queue, action, ids, decision)
	})
}

// checkChoiceOfItems refuses flags that would decide other items than were meant.
func checkChoiceOfItems(cmd *cobra.Command, ids []string, all, allDead bool) error {
	for _, name := range []string{"table", "key", "kind", "state", "reason", "since", "until"} {
		switch flag := cmd.Flags().Lookup(name); {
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
		return fmt.Errorf("%s needs an id, or --all; %s list gives the ids", cmd.CommandPath(), cmd.Parent().CommandPath())
	case cmd.Flags().Changed("judged-at") && (len(ids) != 1 || allDead):
		return errors.New("--judged-at goes with one id")
	}
	return nil
}

// decideEach goes on after a refusal.
func decideEach(cmd *cobra.Command, queue *compensation.Queue, action compensation.Action, ids []string, d compensation.Decision) error {
	decided := []compensation.Item{}
	var refusals []error
	for _, id := range ids {
		detail, err := queue.Decide(cmd.Context(), id, action, d)
		refusals = append(refusals, err)
		if err == nil {
			decided = append(decided, detail.Item)
		}
	}
	return errors.Join(append(refusals, report(cmd, decided, func(p *page) {
		if len(ids) == 0 {
			p.linef("No compensation is dead.")
		}
		for _, item := range decided {
			p.linef("%s: %s (%s) is %s", item.ID, item.Kind, item.Reason, stateText(item))
		}
	}))...)
}

// decideAll shows what matches, asks, and decides what has not changed meanwhile.
func decideAll(cmd *cobra.Command, queue *compensation.Queue, action compensation.Action, f compensation.Filter, d compensation.Decision) error {
	count, err := queue.Count(cmd.Context(), action, f)
	if err != nil {
		return err
	}
	if count.Total == 0 {
		return report(cmd, compensation.BulkResult{}, func(p *page) { p.linef("There is no matching compensation to %s.", action) })
	}
	if err := writePage(cmd.ErrOrStderr(), func(p *page) { describeCount(p, count) }); err != nil {
		return err
	}
	if err := confirm(cmd, fmt.Sprintf("Do you want to %s these %d?", action, count.Total)); err != nil {
		return err
	}
	result, err := queue.DecideAll(cmd.Context(), compensation.BulkDecision{Selection: count.Selection, Actor: d.Actor, Note: d.Note}, time.Time{})
	if err != nil {
		return err
	}
	return report(cmd, result, func(p *page) {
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

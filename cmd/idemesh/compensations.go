package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/user"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/compensation"
)

func newCompensations() *cobra.Command {
	items := listing[compensation.Item]{
		noun: "compensations", page: (*compensation.Queue).Items,
		flags: func(cmd *cobra.Command, f *compensation.Filter) {
			cmd.Flags().StringVar(&f.Kind, "kind", "", "only this `kind`: duplicate, payload_mismatch or in_doubt")
			cmd.Flags().StringVar((*string)(&f.State), "state", "", "only this `state`: queued, held, done, dead, dismissed, overturned, or open for all that is unfinished")
			cmd.Flags().StringVar(&f.Reason, "reason", "", "only this `reason`, such as taken_over")
		},
		header: []any{"ID", "CREATED", "KIND", "STATE", "REASON", "ATTEMPTS", "KEY"},
		row: func(i compensation.Item) []any {
			return []any{i.ID, instant(i.CreatedAt), i.Kind, stateText(i), i.Reason, i.AttemptCount, keyText(i.Pair)}
		},
	}
	show := withJSON(&cobra.Command{Use: "show ID", Short: "Show a compensation with its rows, attempts, evidence and audit trail", Args: oneID})
	return newGroup("compensations", "Look after what this region owes",
		items.list(), items.export(), withQueue(show, showCompensation),
		newDecision(compensation.Approve, "Queue held compensations for delivery"),
		newDecision(compensation.Retry, "Send dead or waiting compensations again"),
		newDecision(compensation.Dismiss, "Close compensations without delivering them, or mark overturned ones as dealt with"))
}

func stateText(i compensation.Item) string {
	switch {
	case i.Overturned:
		return string(i.State) + " (overturned)"
	case i.WaitingFor != "":
		return string(i.State) + " (" + i.WaitingFor + ")"
	}
	return string(i.State)
}

func showCompensation(cmd *cobra.Command, args []string, queue *compensation.Queue) error {
	d, err := queue.Item(cmd.Context(), args[0])
	if err != nil {
		return err
	}
	return report(cmd, d, func(p *page) {
		optional := func(label, value string) {
			if value != "" {
				p.row(label, value)
			}
		}
		p.row("Compensation", d.ID)
		p.row("Key", keyText(d.Pair))
		p.row("Kind", d.Kind)
		p.row("Reason", explained(d.Reason))
		optional("Rule", explained(d.Rule))
		p.row("Created", instant(d.CreatedAt))
		p.row("Judged at", d.JudgedAt.UTC().Format(time.RFC3339Nano)) // In full, for --judged-at.
		p.row("State", stateText(d.Item)+" since "+instant(d.StateSince))
		optional("Waiting for", explained(d.WaitingFor))
		optional("Not yet heard", strings.Join(d.AwaitedPeers, ", "))
		if d.NextAttemptAt != nil {
			p.row("Next attempt", instant(*d.NextAttemptAt))
		}
		if d.Restored && d.Reason != "restored" {
			p.row("Also", explained("restored"))
		}
		optional("Decided by", d.DecidedBy)
		optional("After sending", explained(d.LaterVerdict))
		describePair(p, d.Pair)
		describeHistory(p, d)
	})
}

func describeHistory(p *page, d compensation.Detail) {
	heading := func(entries int, cells ...any) {
		if entries > 0 {
			p.row()
			p.row(cells...)
		}
	}
	heading(len(d.Evidence), "LATE WRITE", "OPERATION", "ROW")
	for _, e := range d.Evidence {
		p.row(instant(e.WrittenAt), e.Operation, cmp.Or(string(e.Row), "-"))
	}
	heading(len(d.Attempts), "ATTEMPT", "STARTED", "VIA", "OUTCOME", "DETAIL")
	for _, a := range d.Attempts {
		p.row(a.Number, instant(a.StartedAt), a.Via, a.Outcome, a.Detail)
	}
	heading(len(d.Audit), "CHANGED", "ACTION", "BY", "STATE", "NOTE")
	for _, a := range d.Audit {
		p.row(instant(a.At), a.Action, a.Actor, a.From+" -> "+a.To, a.Note)
	}
}

func newDecision(action compensation.Action, short string) *cobra.Command {
	cmd := withJSON(&cobra.Command{Use: string(action) + " ID...", Short: short, Args: cobra.ArbitraryArgs})
	var decision compensation.Decision
	cmd.Flags().StringVar(&decision.Note, "note", "", "`text` for the audit trail")
	cmd.Flags().StringVar(&decision.Actor, "by", "", "the `name` for the audit trail (default user@host)")
	judgedAt := cmd.Flags().String("judged-at", "", "refuse if the verdict has changed since show printed this `time`")
	var allDead bool
	if action == compensation.Retry {
		cmd.Flags().BoolVar(&allDead, "all-dead", false, "retry every dead compensation")
	}
	return withQueue(cmd, func(cmd *cobra.Command, ids []string, queue *compensation.Queue) error {
		if len(ids) == 0 && !allDead {
			return fmt.Errorf("%s needs an id; %s list gives them", cmd.CommandPath(), cmd.Parent().CommandPath())
		}
		// An empty value, as from an unset variable, must not turn the check off.
		if cmd.Flags().Changed("judged-at") {
			if len(ids) != 1 || allDead {
				return errors.New("--judged-at goes with one id")
			}
			if decision.JudgedAt.UnmarshalText([]byte(*judgedAt)) != nil || decision.JudgedAt.IsZero() {
				return fmt.Errorf(`--judged-at must be the time that %s show prints after "Judged at"`, cmd.Parent().CommandPath())
			}
		}
		if allDead {
			for item, err := range compensation.All(cmd.Context(), queue.Items, compensation.Filter{State: compensation.Dead, Brief: true}) {
				if err != nil {
					return err
				}
				ids = append(ids, item.ID)
			}
		}
		decision.Actor = cmp.Or(decision.Actor, operator())
		decided := []compensation.Item{}
		var refusals []error
		for _, id := range ids {
			detail, err := queue.Decide(cmd.Context(), id, action, decision)
			if refusals = append(refusals, err); err == nil {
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
	})
}

// operator names the person at the terminal.
func operator() string {
	name := "unknown"
	if current, err := user.Current(); err == nil {
		name = current.Username
	}
	host, _ := os.Hostname() // The name alone will do.
	return strings.TrimSuffix(cmp.Or(os.Getenv("SUDO_USER"), name)+"@"+host, "@")
}

func describeQueue(p *page, s compensation.Summary) {
	text := fmt.Sprintf("%d queued, %d held, %d dead", s.Queued.Count, s.Held.Count, s.Dead.Count)
	if s.Overturned > 0 {
		text += fmt.Sprintf(", %d overturned after sending", s.Overturned)
	}
	p.row("Compensations", text)
}

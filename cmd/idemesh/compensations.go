package main

import (
	"cmp"
	"fmt"
	"os"
	"os/user"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/compensation/accounts"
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
			return []any{i.ID, instant(i.CreatedAt), i.Kind, stateText(i), i.Reason, i.AttemptCount, keyText(i.Named)}
		},
	}
	show := withJSON(&cobra.Command{Use: "show ID", Short: "Show a compensation with its rows, attempts, evidence and audit trail", Args: oneID})
	return newGroup("compensations", "Look after what this region owes",
		items.list(), items.export(), newAccounts(), withStore(show, showCompensation),
		newDecision(items, compensation.Approve, "Queue held compensations for delivery"),
		newDecision(items, compensation.Retry, "Send dead or waiting compensations again"),
		newDecision(items, compensation.Dismiss, "Close compensations without delivering them, or mark overturned ones as dealt with"))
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

func showCompensation(c *call) error {
	d, err := c.queue.Item(c.Context(), c.args[0])
	if err != nil {
		return err
	}
	return c.report(d, func(p *page) {
		optional := func(label, value string) {
			if value != "" {
				p.row(label, value)
			}
		}
		p.row("Compensation", d.ID)
		p.row("Key", keyText(d.Named))
		p.row("Kind", d.Kind)
		p.row("Reason", explained(d.Reason))
		optional("Rule", explained(d.Rule))
		p.row("Created", instant(d.CreatedAt))
		p.row("Judged at", d.JudgedAt.UTC().Format(time.RFC3339Nano)) // In full, for --judged-at.
		p.row("State", stateText(d.Item)+" since "+instant(d.StateSince))
		if d.State == compensation.Held {
			p.row("If approved", approvalText(d))
		}
		if d.State == compensation.Held && d.Manual && (d.Reason == crdt.Plain || d.Reason == crdt.Proven) {
			p.row("Also", "it would have been sent, but for a trial, an earlier dismissal, its table's removal or another table with its effect")
		}
		optional("Undone by", d.UndoID)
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
		describeInquiry(p, d)
		describeHistory(p, d)
	})
}

func describeInquiry(p *page, d compensation.Detail) {
	if d.Provider == nil {
		return
	}
	if d.Provider.Failure != "" {
		p.row()
		p.linef("The last question failed: %s", d.Provider.Failure)
	}
	if d.Provider.AnsweredAt != nil {
		p.row()
		p.linef("At %s the provider listed %d effects.", instant(*d.Provider.AnsweredAt), len(d.Provider.Effects))
	}
	for _, e := range d.Provider.Effects {
		_, amount, _ := cells(&accounts.Charge{Amount: e.Amount})
		var role string
		if d.Effect != nil && d.Effect.ID == e.ID {
			role = "this item's"
		} else if d.Standing != nil && d.Standing.ID == e.ID {
			role = "stands"
		}
		p.row("", e.ID, e.State, instant(e.Created), amount+" "+e.Currency, role)
	}
}

func approvalText(d compensation.Detail) string {
	text := "your receiver is asked to undo " + cmp.Or(d.Undoes, "the loser")
	if d.Effect == nil {
		text += ", which ran in " + d.Loser.Region
	}
	if d.Leaves == "" && (d.Effect != nil || d.Winner == nil) {
		return text + "; no other effect is known to stand"
	}
	return text + "; " + cmp.Or(d.Leaves, "the winner") + " is left as it is"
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
	if s.Settling.Count > 0 {
		text += fmt.Sprintf(", %d waiting for the provider", s.Settling.Count)
	}
	if s.Overturned > 0 {
		text += fmt.Sprintf(", %d overturned after sending", s.Overturned)
	}
	p.row("Compensations", text)
}

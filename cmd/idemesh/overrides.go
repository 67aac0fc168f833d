package main

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/idemesh/idemesh/internal/mesh/failover"
	"github.com/idemesh/idemesh/internal/mesh/failover/override"
)

func describeOverrides(p *page, listing override.Listing) {
	if len(listing.InForce) > 0 {
		p.row("FROM", "TO", "STATE", "SET", "ENDS", "ID", "BY", "REASON")
	}
	list := func(state string, events []override.Event) {
		for _, e := range events {
			p.row(e.From, e.To, state, instant(e.SetAt), overrideEnd(e), e.ID, e.Author, e.Reason)
		}
	}
	list("in force", listing.InForce)
	list("suspended (loop)", listing.Suspended)
}

func overrideEnd(e override.Event) string {
	switch {
	case e.To == "":
		return "-"
	case e.ExpiresAt.IsZero():
		return "when cleared"
	}
	return instant(e.ExpiresAt)
}

func describeAuditTrail(p *page, history failover.History) {
	if len(history.Events) == 0 {
		p.linef("No override has been set.")
		return
	}
	p.row("WHEN", "FROM", "TO", "ENDS", "BY", "IN", "REASON")
	for _, e := range history.Events {
		to := cmp.Or(e.To, "(cleared)")
		if e.Expired {
			to = "(expired)"
		}
		p.row(instant(e.SetAt), e.From, to, overrideEnd(e), e.Author, e.SetIn, e.Reason)
	}
}

func describeRisk(p *page, risk failover.Risk) {
	pending := "unknown"
	if risk.PendingKeys != nil {
		pending = fmt.Sprint(*risk.PendingKeys)
	}
	p.row(fmt.Sprintf("Lag of %s behind %s", risk.To, risk.From), lagText(risk.LagSeconds))
	p.row("Keys pending in "+risk.From, pending)
	for _, warning := range risk.Warnings {
		p.linef("Warning: %s", strings.Join(strings.Fields(warning), " "))
	}
}

func describeOutcome(p *page, outcome failover.Outcome) {
	p.row("REGION", "CHANGE")
	for _, receipt := range outcome.Regions {
		state, cause := "taken", strings.Join(strings.Fields(receipt.Error), " ")
		switch {
		case !receipt.Taken:
			state = "not taken yet; it is offered until it is (" + cause + ")"
		case !receipt.Stored:
			state = "taken, but not stored yet (" + cause + ")"
		}
		p.row(receipt.Region, state)
	}
	p.row()
	if outcome.Replaced.ID != "" {
		p.linef("This has ended: %s.", outcome.Replaced)
	}
	if len(outcome.InForce) == 0 {
		p.linef("No override is in force.")
	}
	describeOverrides(p, outcome.Listing)
}

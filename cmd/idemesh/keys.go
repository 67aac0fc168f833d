package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/ops/keys"
	"github.com/idemesh/idemesh/internal/request/keyhistory"
)

const keyArguments = "Give one value for each column of table.key, in order: by default the tenant,\nthe scope and the key. A single-tenant API's tenant is 0."

func newKeys() *cobra.Command {
	show := &cobra.Command{
		Use: "show VALUE...", Short: "Show a key's executions, grants and compensations in every region", Long: keyArguments,
		Example: "  idemesh keys show acme payment.capture order-17",
	}
	release := &cobra.Command{
		Use: "release VALUE...", Short: "Free a stuck key, so that a retry runs",
		Long: "Deletes the key's pending or failed row, and frees its quorum grants, in every\nregion. Make sure first that its request had no effect. A completed key keeps its\nresult. If that is put back after each write, because a run is in doubt, this\nends that protection.\n\n" + keyArguments,
	}
	force := release.Flags().Bool("force", false, "go ahead although a region cannot be read, or a handler may still be running")
	return newGroup("keys", "Find a key, look at it, or free it", newKeysFind(),
		withKeys(show, func(c *call, label string, operator keys.Operator) error {
			history, err := operator.Read(c.Context(), label, c.args)
			if err != nil {
				return err
			}
			return c.report(history, func(p *page) { describeKey(p, history) })
		}),
		withKeys(release, func(c *call, label string, operator keys.Operator) error {
			survey, err := operator.Survey(c.Context(), label, c.args)
			if err != nil {
				return err
			}
			if err := survey.Release(c.Context(), *force); err != nil {
				return err
			}
			return c.report(survey, func(p *page) { describeRelease(p, survey) })
		}))
}

func withKeys(cmd *cobra.Command, run func(c *call, label string, operator keys.Operator) error) *cobra.Command {
	cmd.Args = cobra.ArbitraryArgs
	table := cmd.Flags().String("table", "", "the `label` of the key's table, if the file has several")
	return withMesh(withJSON(cmd), func(c *call) error {
		// The same values may be a key in each table, and the wrong one must not be released.
		if _, err := c.cfg.Mapping(*table); err != nil {
			return fmt.Errorf("--%w", err)
		} else if *table == "" && len(c.cfg.Tables) > 1 {
			return errors.New("the file has several tables; name the key's with --table")
		}
		return run(c, c.cfg.Label(*table), keys.Operator{Reader: c.keyReader()})
	})
}

func (c *call) keyReader() keyhistory.Reader {
	return keyhistory.Reader{Store: c.store, Node: c.node, Peers: c.cfg.Peers()}
}

func describeKey(p *page, history *keyhistory.History) {
	p.linef("Key %s%s", tablePrefix(history.Table), history.Columns)
	p.linef("%s", history.Answer.Text)
	p.row()
	p.row("REGION", "PLACE", "ORIGIN", "STATE", "STARTED", "EXPIRES")
	for _, region := range history.Regions {
		if region.Error != "" {
			p.row(region.Name, "cannot be read: "+region.Error)
		} else if len(region.Executions) == 0 {
			p.row(region.Name, "none", "-", "-", "-", "-")
		}
		for _, e := range region.Executions {
			place, state, expires := "hidden", e.State, "never"
			if e.Shown {
				place = "table"
			} else if e.Deleted {
				place = "deleted"
			}
			if e.Status != 0 {
				state = fmt.Sprint(state, " ", e.Status)
			} else if e.Doubt != "" {
				state += ", in doubt: " + e.Doubt
			}
			if !e.ExpiresAt.IsZero() {
				expires = instant(e.ExpiresAt)
			}
			p.row(region.Name, place, e.Origin, state, instant(e.StartedAt), expires)
		}
		for _, g := range region.Grants {
			p.row(region.Name, "grant", g.Holder, "held", instant(g.StartedAt), instant(g.ExpiresAt))
		}
	}
	if slices.ContainsFunc(history.Regions, func(r *keyhistory.Region) bool { return len(r.Items) > 0 }) {
		p.row()
		p.row("REGION", "COMPENSATION", "KIND", "STATE", "REASON", "CREATED")
	}
	for _, region := range history.Regions {
		for _, i := range region.Items {
			p.row(region.Name, i.ID, i.Kind, stateText(compensation.Item{State: i.State, Overturned: i.Overturned}), i.Reason, instant(i.CreatedAt))
		}
	}
}

func describeRelease(p *page, survey *keys.Survey) {
	for _, region := range survey.Regions {
		switch {
		case region.Released:
			p.row(region.Name, "released")
		case region.Unprotected:
			p.row(region.Name, "keeps the result, and no longer puts it back")
		case region.Error != "":
			p.row(region.Name, "cannot be read: "+region.Error)
		default:
			p.row(region.Name, "had no row to release")
		}
	}
	if slices.ContainsFunc(survey.Regions, func(r *keys.Region) bool { return r.Released }) {
		p.linef("A retry will run. Any open in_doubt item for the key stays until you decide it: idemesh compensations list")
	}
}

package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/compensation/provider"
	"github.com/idemesh/idemesh/internal/compensation/settle"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
)

func newReconcile() *cobra.Command {
	var since time.Duration
	cmd := &cobra.Command{
		Use:   "reconcile",
		Short: "Look for effects at the provider that no row explains",
		Long: `Reads the provider's effects, and has the agent ask about each key whose rows
do not match them. It finds the charges that have lost their rows. If it is cut
short, the next run goes on from there.`,
		Example: "  idemesh reconcile --since 72h",
	}
	cmd.Flags().DurationVar(&since, "since", 24*time.Hour, "how far to look back")
	table := cmd.Flags().String("table", "", "the `label` of the table, if the file has several")
	return withConfig(withJSON(cmd), func(c *call) error {
		settings, ctx := c.cfg.Compensation.Provider, c.Context()
		mapping, err := c.cfg.Mapping(*table)
		switch {
		case settings.URL == "":
			return errors.New("there is no provider to ask; set compensation.provider")
		case *table == "" && len(c.cfg.Tables) > 1:
			return errors.New("the file has several tables; name one with --table")
		case err != nil:
			return fmt.Errorf("--%w", err)
		case mapping.Effect == "":
			return fmt.Errorf("table %s maps no effect, so the provider is not asked about it", mapping.Label())
		case since <= settings.SettleAfter:
			return fmt.Errorf("--since must be more than compensation.provider.settle_after, which is %v", settings.SettleAfter)
		}
		pool, err := db.Connect(ctx, c.cfg.Local().Database)
		if err != nil {
			return err
		}
		defer pool.Close()
		store, err := ledger.OpenStore(ctx, pool, ledger.StoreOptions{Region: c.cfg.Region, Tables: []keytable.Mapping{mapping}, Lease: c.cfg.Lease})
		if err != nil {
			return err
		}
		client, err := provider.New(settings)
		if err != nil {
			return err
		}
		defer client.Close()
		now, shown := time.Now(), time.Now()
		run := settle.Reconciliation{Store: store, Client: client, Table: mapping.Label(), Report: func(p settle.Progress) {
			if time.Since(shown) > 2*time.Second {
				shown = time.Now()
				c.PrintErrf("%d effects so far; done until %s\n", p.Effects, instant(p.Reached))
			}
		}}
		done, err := run.Run(ctx, now.Add(-since), now.Add(-settings.SettleAfter))
		if err != nil {
			return fmt.Errorf("%w; run the command again to go on from %s", err, instant(done.Reached))
		}
		return c.report(done, func(p *page) { describeReconciliation(p, done) })
	})
}

func describeReconciliation(p *page, done settle.Progress) {
	p.linef("Read %d effects, until %s.", done.Effects, instant(done.Reached))
	if done.Questioned > 0 {
		p.linef("%d do not match their rows. The agent now settles their keys; see `idemesh compensations list`.", done.Questioned)
	}
	if done.TooOld > 0 {
		p.linef("%d have no row, and were skipped: keys of their age may have been purged.", done.TooOld)
	}
	if done.Foreign > 0 {
		p.linef("%d were skipped, since no row of the table can have their key.", done.Foreign)
	}
}

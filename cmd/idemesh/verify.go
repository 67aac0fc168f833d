package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/verify"
)

func newVerify() *cobra.Command {
	var repair bool
	cmd := &cobra.Command{
		Use:   "verify",
		Short: "Compare the regions' tables",
		Long: `Compares each region's table with its ledger, and this region with every other,
and names the keys that differ. Expired rows and changes in flight do not count.
It asks the other regions' agents.

Exits with 1 if the regions differ, or if one cannot be reached.`,
	}
	cmd.Flags().BoolVar(&repair, "repair", false, "merge the differing keys into every region, then compare again")
	return withConfig(withJSON(cmd), func(c *call) error {
		found, err := verify.Mesh(c.Context(), c.cfg, repair)
		if err != nil {
			return err
		}
		if err := c.report(found, func(p *page) { describeVerification(p, found, repair) }); err != nil {
			return err
		}
		switch {
		case found.Equal:
			return nil
		case len(found.Unreachable) > 0:
			return errors.New("not every region could be compared")
		case !slices.ContainsFunc(found.Pairs, func(pair verify.Pair) bool { return pair.Differing > 0 }):
			return fmt.Errorf("the regions have different tables, and only those in common were compared: %v", found.Tables)
		case repair:
			return errors.New("the regions still differ; see `idemesh status` for keys set aside, and `idemesh doctor` for triggers that change merged rows")
		}
		return errors.New("the regions differ; if `idemesh status` shows no lag, run `idemesh verify --repair`")
	})
}

func describeVerification(p *page, found verify.Report, repair bool) {
	if repair {
		p.linef("Merged %d differing keys.", found.Repaired)
	}
	for _, pair := range found.Pairs {
		if pair.Differing == 0 {
			p.linef("%s and %s agree on %d rows.", pair.Regions[0], pair.Regions[1], pair.Compared)
			continue
		}
		p.linef("%s and %s differ on %d keys, in %d rows:", pair.Regions[0], pair.Regions[1], pair.Differing, pair.Compared)
		for _, example := range pair.Examples {
			p.row("", keytable.KeyIn(example.Table, example.Key...), example.How)
		}
		if more := pair.Differing - len(pair.Examples); more > 0 {
			p.linef("  and %d more", more)
		}
	}
	for _, region := range found.Unreachable {
		p.linef("%s was not compared: %s", region.Region, region.Error)
	}
}

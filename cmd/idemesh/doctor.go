package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/ops/doctor"
)

func newDoctor() *cobra.Command {
	return withConfig(withJSON(&cobra.Command{
		Use:   "doctor",
		Short: "Check settings, privileges, the table and the peers",
		Long: `Checks this region's database as its agent would use it, asks each peer's agent
to check its own, and prints the fix for each problem. It works before and
after "idemesh migrate", and changes nothing.

Exits with 1 if there is a problem. A warning alone leaves it at 0.`,
	}), func(c *call) error {
		found := doctor.Examine(c.Context(), c.cfg, releaseVersion())
		if err := c.report(found, func(p *page) { describeFindings(p, found, c.cfg) }); err != nil || found.Problems == 0 {
			return err
		}
		return fmt.Errorf("problems found: %d", found.Problems)
	})
}

func describeFindings(p *page, found doctor.Report, cfg *config.Config) {
	for _, region := range cfg.LocalFirst() {
		p.linef("Region %s", region)
		var passed []string
		for _, f := range found.Findings {
			switch {
			case f.Region != region:
			case f.Level == doctor.OK:
				passed = append(passed, tablePrefix(f.Table)+f.Check)
			default:
				p.linef("  %-8s %s: %s", f.Level, tablePrefix(f.Table)+f.Check, f.Detail)
			}
		}
		if passed != nil {
			p.linef("  %-8s %s", doctor.OK, strings.Join(passed, ", "))
		}
	}
	p.linef("Problems: %d. Warnings: %d.", found.Problems, found.Warnings)
}

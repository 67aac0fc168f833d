package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/request/keyhistory"
)

func newKeysFind() *cobra.Command {
	cmd := withJSON(&cobra.Command{Use: "find TEXT...", Short: "List the keys that hold each text, in any of their values", Args: cobra.ArbitraryArgs})
	length := cmd.Flags().Duration("for", 10*time.Second, "how long each region goes through its keys, newest first")
	table := cmd.Flags().String("table", "", "only the table with this `label`")
	return withMesh(cmd, func(c *call) error {
		if _, err := c.cfg.Mapping(*table); *table != "" && err != nil {
			return fmt.Errorf("--%w", err)
		}
		found, err := c.keyReader().Find(c.Context(), keyhistory.Search{Words: c.args, For: *length, Table: *table})
		if err != nil {
			return err
		}
		return c.report(found, func(p *page) {
			for _, match := range found.Matches {
				p.linef("%s%s", tablePrefix(match.Table), strings.Join(match.KeyParts, " / "))
			}
			if found.More {
				p.linef("More keys match; give more of the one that you want.")
			} else if len(found.Matches) == 0 {
				p.linef("No key was found. The case must match.")
			}
			for _, region := range found.Regions {
				if region.Error != "" {
					p.linef("%s cannot be searched: %s", region.Name, region.Error)
				} else if region.CutShort {
					p.linef("%s was cut short after its newest %d keys; raise --for, or give the whole key.", region.Name, region.Looked)
				}
			}
		})
	})
}

package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/keytable"
)

// listing makes the list and export commands for conflicts or compensations.
type listing[T any] struct {
	noun string
	page func(*compensation.Queue, context.Context, compensation.Filter) (compensation.Page[T], error)
	// flags adds the filters that only this noun has.
	flags  func(*cobra.Command, *compensation.Filter)
	header []any
	row    func(T) []any
}

// filterFlags adds the filters to a command. Call the result before using f.
func (l listing[T]) filterFlags(cmd *cobra.Command, f *compensation.Filter) (readTimes func() error) {
	cmd.Flags().StringVar(&f.Table, "table", "", "only those of the table with this `label`")
	cmd.Flags().StringVar(&f.Key, "key", "", "only those with this `value` as their id or in a key column")
	since := cmd.Flags().String("since", "", "only from this `time` on: RFC 3339, a date in UTC, or an age such as 24h")
	until := cmd.Flags().String("until", "", "only before this `time`")
	l.flags(cmd, f)
	return func() error {
		var badSince, badUntil error
		f.Since, badSince = compensation.ParseTime("--since", *since, time.Now())
		f.Until, badUntil = compensation.ParseTime("--until", *until, time.Now())
		return cmp.Or(badSince, badUntil)
	}
}

func (l listing[T]) filtered(cmd *cobra.Command, f *compensation.Filter, run func(*call) error) *cobra.Command {
	readTimes := l.filterFlags(cmd, f)
	return withStore(cmd, func(c *call) error {
		if err := readTimes(); err != nil {
			return err
		}
		return run(c)
	})
}

func (l listing[T]) list() *cobra.Command {
	cmd := withJSON(&cobra.Command{Use: "list", Short: "List " + l.noun + ", newest first"})
	var f compensation.Filter
	cmd.Flags().IntVar(&f.Limit, "limit", compensation.DefaultLimit, "how many to list")
	cmd.Flags().StringVar(&f.Cursor, "cursor", "", "go on from the `cursor` that the page before gave")
	return l.filtered(cmd, &f, func(c *call) error {
		asJSON, _ := c.Flags().GetBool("json")
		f.Brief = !asJSON
		found, err := l.page(c.queue, c.Context(), f)
		if err != nil {
			return err
		}
		return c.report(found, func(p *page) {
			if len(found.Items) == 0 {
				p.linef("No %s.", l.noun)
				return
			}
			p.row(l.header...)
			for _, item := range found.Items {
				p.row(l.row(item)...)
			}
			if found.Total == compensation.MaxTotal {
				p.linef("At least %d match.", found.Total)
			} else if found.Total > len(found.Items) {
				p.linef("%d match.", found.Total)
			}
			if found.Next != "" {
				p.linef("There are more: add --cursor %s", found.Next)
			}
		})
	})
}

func (l listing[T]) export() *cobra.Command {
	cmd := &cobra.Command{Use: "export", Short: "Print all matching " + l.noun + " as JSON Lines"}
	var f compensation.Filter
	return l.filtered(cmd, &f, func(c *call) error {
		list := func(ctx context.Context, f compensation.Filter) (compensation.Page[T], error) {
			return l.page(c.queue, ctx, f)
		}
		for item, err := range compensation.All(c.Context(), list, f) {
			if err != nil {
				return err
			}
			if err := writeJSON(c.OutOrStdout(), item, ""); err != nil {
				return err
			}
		}
		return nil
	})
}

func oneID(cmd *cobra.Command, args []string) error {
	if len(args) != 1 {
		return fmt.Errorf("%s takes one id; %s list gives them", cmd.CommandPath(), cmd.Parent().CommandPath())
	}
	return nil
}

func instant(at time.Time) string { return at.UTC().Format(time.RFC3339) }

func explained[Name ~string](name Name) string {
	return strings.TrimSuffix(string(name)+": "+compensation.Explain(name), ": ")
}

func keyText(key keytable.Named) string {
	return tablePrefix(key.Table) + strings.Join(key.KeyParts, " / ")
}

// tablePrefix goes before what is of another table than the default one.
func tablePrefix(label string) string {
	if label == "" || label == keytable.DefaultLabel {
		return ""
	}
	return label + ": "
}

// describePair puts the winner beside the loser, and stars the columns that differ.
func describePair(p *page, pair compensation.Pair) {
	winner := cmp.Or(pair.Winner, &compensation.Side{Region: "none"})
	var lost, won map[string]json.RawMessage
	// A row that is missing has no columns.
	_, _ = json.Unmarshal(pair.Loser.Row, &lost), json.Unmarshal(winner.Row, &won)
	p.row()
	p.row("  COLUMN", "LOSER ("+pair.Loser.Region+")", "WINNER ("+winner.Region+")")
	columns := slices.AppendSeq(slices.Collect(maps.Keys(lost)), maps.Keys(won))
	slices.Sort(columns)
	for _, column := range slices.Compact(columns) {
		mark := "  "
		if pair.Winner != nil && !bytes.Equal(lost[column], won[column]) {
			mark = "* "
		}
		p.row(mark+column, clipped(lost[column]), clipped(won[column]))
	}
}

func clipped(value json.RawMessage) string {
	const width = 80
	if text := []rune(string(value)); len(text) > width {
		return string(text[:width]) + "... (see --json)"
	}
	return cmp.Or(string(value), "-")
}

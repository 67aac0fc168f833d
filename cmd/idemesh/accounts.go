package main

import (
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/idemesh/idemesh/internal/compensation"
	"github.com/idemesh/idemesh/internal/compensation/accounts"
	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/migrations"
)

func newAccounts() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "report",
		Short: "List the whole mesh's double charges, with totals",
		Long: `Lists each double charge that any region has found: what stands, what was
undone, and the amounts, in minor units, where a provider has given them.

Exits with 1 if a region does not answer. The others are still listed.`,
		Example: "  idemesh compensations report --since 2026-03-01 --until 2026-04-01 --format csv > march.csv",
	}
	sinceText := cmd.Flags().String("since", "720h", "only from this `time` on: RFC 3339, a date in UTC, or an age such as 24h")
	untilText := cmd.Flags().String("until", "", "only before this `time`")
	format := cmd.Flags().String("format", "table", "table, csv or json")
	return withConfig(cmd, func(c *call) error {
		now, out := time.Now(), c.OutOrStdout()
		since, badSince := compensation.ParseTime("--since", *sinceText, now)
		until, badUntil := compensation.ParseTime("--until", *untilText, now)
		write := map[string]func(accounts.Report) error{
			"table": func(r accounts.Report) error { return writePage(out, func(p *page) { describeAccounts(p, r) }) },
			"csv":   func(r accounts.Report) error { return writeAccounts(out, r) },
			"json":  func(r accounts.Report) error { return writeJSON(out, r, "  ") },
		}[*format]
		if write == nil {
			return errors.New("--format must be table, csv or json")
		}
		pool, err := db.Connect(c.Context(), c.cfg.Local().Database)
		if err != nil {
			return err
		}
		defer pool.Close()
		if err := cmp.Or(badSince, badUntil, migrations.Check(c.Context(), pool)); err != nil {
			return err
		}
		r, err := accounts.Read(c.Context(), c.cfg, pool, since, cmp.Or(until, now.AddDate(1, 0, 0)))
		if err != nil {
			return err
		}
		failures := []error{write(r)}
		for _, region := range slices.Sorted(maps.Keys(r.Missing)) {
			failures = append(failures, fmt.Errorf("the report lacks region %s: %s", region, r.Missing[region]))
		}
		return errors.Join(failures...)
	})
}

// cells gives a charge's id, amount and currency.
func cells(c *accounts.Charge) (id, amount, currency string) {
	if c == nil {
		return "", "", ""
	}
	if c.Amount != nil {
		amount = strconv.FormatInt(*c.Amount, 10)
	}
	return c.ID, amount, c.Currency
}

// totalAmount is empty for the charges whose amounts are not known.
func totalAmount(total accounts.Total) string {
	if total.Currency == "" && total.Amount == 0 {
		return ""
	}
	return strconv.FormatInt(total.Amount, 10)
}

func describeAccounts(p *page, r accounts.Report) {
	if len(r.Lines) == 0 {
		p.linef("No double charges.")
		return
	}
	p.row("FOUND", "REGION", "EFFECT", "AMOUNT", "OUTCOME", "UNDO", "STANDS", "REASON", "KEY")
	for _, line := range r.Lines {
		effect, amount, currency := cells(line.Effect)
		standing, _, _ := cells(line.Standing)
		p.row(instant(line.FoundAt), line.Region, cmp.Or(effect, "-"), cmp.Or(strings.TrimSpace(amount+" "+currency), "-"), line.Outcome,
			cmp.Or(line.UndoID, "-"), cmp.Or(standing, "-"), line.Reason, keyText(line.Named))
	}
	p.row()
	p.row("CURRENCY", "OUTCOME", "COUNT", "AMOUNT")
	for _, total := range r.Totals {
		p.row(cmp.Or(total.Currency, "-"), total.Outcome, total.Count, cmp.Or(totalAmount(total), "-"))
	}
}

// writeAccounts has the totals in rows of their own, and their amounts in a column of their own, so that summing a column counts nothing twice.
func writeAccounts(w io.Writer, r accounts.Report) error {
	rows := [][]string{{"found_at", "region", "id", "key", "reason", "outcome", "outcome_at", "effect", "amount", "currency", "undo_id", "standing", "standing_amount", "total_count", "total_amount", "table"}}
	for _, line := range r.Lines {
		effect, amount, currency := cells(line.Effect)
		standing, standingAmount, _ := cells(line.Standing)
		// As JSON a key is never a number, a date or a formula.
		rows = append(rows, []string{instant(line.FoundAt), asText(line.Region), asText(line.ID), escape(string(line.Key)), line.Reason, string(line.Outcome), instant(line.Since),
			asText(effect), amount, asText(currency), asText(line.UndoID), asText(standing), standingAmount, "", "", asText(line.Table)})
	}
	for _, total := range r.Totals {
		rows = append(rows, []string{"total", "", "", "", "", string(total.Outcome), "", "", "", asText(total.Currency), "", "", "",
			strconv.FormatInt(total.Count, 10), totalAmount(total), ""})
	}
	return csv.NewWriter(w).WriteAll(rows)
}

// asText puts an apostrophe before a cell that does not begin with a letter. A spreadsheet might run it, or round it.
func asText(cell string) string {
	if cell = escape(cell); cell != "" && (cell[0]|0x20 < 'a' || cell[0]|0x20 > 'z') {
		return "'" + cell
	}
	return cell
}

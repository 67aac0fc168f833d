package settle_test

import (
	"encoding/csv"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/compensation/accounts"
	"github.com/idemesh/idemesh/internal/compensation/provider"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh/meshtest"
)

func TestOneReportCoversTheMeshSlow(t *testing.T) {
	s := start(t, meshtest.Options{})
	const formula, number = "=1+1\x1b[2J", "12345678901234567890"
	s.CutFeeds()
	s.payTwice("usd", "held", "nothing")
	s.set("a-nothing", crdt.EffectFailed)
	s.edit("a-held", func(e *provider.Effect) { e.Amount = new(int64(9000)) })
	for _, run := range []struct {
		in     region
		effect string
	}{{s.B, "@SUM(A1)"}, {s.A, number}} {
		claim(run.in, formula)
		s.charge(formula, run.effect, time.Now())
		s.edit(run.effect, func(e *provider.Effect) { e.Currency = "eur" })
		complete(run.in, formula, run.effect)
	}
	s.Heal()
	s.expect(endings{
		"usd": refunded("usd"), "held": "a: a-held held different_amount; a: run settled", "nothing": "a: run settled",
		formula: "b: @SUM(A1) done proven; b: run settled",
	})

	read := func(output string) (lines []string, r accounts.Report) {
		must(t, json.Unmarshal([]byte(output), &r))
		for _, line := range r.Lines {
			lines = append(lines, fmt.Sprintf("%s %s %s %s %s", line.Region, line.Effect.ID, line.Outcome, line.Standing.ID, line.UndoID))
		}
		slices.Sort(lines)
		return lines, r
	}
	for _, r := range s.Regions {
		lines, report := read(r.Command("compensations", "report", "--format", "json"))
		equal(t, "the lines", strings.Join(lines, "; "), "a a-held open b-held ; a a-usd undone b-usd re-a-usd; b @SUM(A1) undone "+number+" re-@SUM(A1)")
		equal(t, "the totals", fmt.Sprint(report.Totals), "[{eur undone 1 500} {usd open 1 9000} {usd undone 1 500}]")
	}

	rows, err := csv.NewReader(strings.NewReader(s.A.Command("compensations", "report", "--format", "csv"))).ReadAll()
	must(t, err)
	equal(t, "rows of CSV", len(rows), 7)
	row := rows[slices.IndexFunc(rows, func(row []string) bool { return row[1] == "b" })]
	cell := func(column string) string { return row[slices.Index(rows[0], column)] }
	var key wholeKey
	must(t, json.Unmarshal([]byte(cell("key")), &key))
	equal(t, "the key", key.Key, formula)
	equal(t, "the cells", fmt.Sprint([]string{cell("effect"), cell("standing"), cell("amount"), cell("currency")}), "['@SUM(A1) '"+number+" 500 eur]")

	table := s.A.Command("compensations", "report")
	contains(t, "the table", strings.Join(strings.Fields(table), " "), "a a-usd 500 usd undone re-a-usd b-usd proven shop / pay / usd", "usd open 1 9000")
	equal(t, "the table has an escape character", strings.Contains(table, "\x1b"), false)
	contains(t, "an earlier time", s.A.Command("compensations", "report", "--until", "1h"), "No double charges")

	s.B.Stop()
	stdout, stderr, err := s.A.TryCommand("compensations", "report", "--format", "json")
	lines, report := read(stdout)
	equal(t, "the failure, lines and missing regions while b is silent", fmt.Sprint(err != nil, len(lines), len(report.Missing)), "true 2 1")
	contains(t, "the error", stderr, "lacks region b")
}

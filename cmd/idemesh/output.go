package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode/utf16"
	"unicode/utf8"
)

// report prints the value as JSON if --json is given, and else what describe writes.
func (c *call) report(value any, describe func(*page)) error {
	if asJSON, _ := c.Flags().GetBool("json"); asJSON {
		return writeJSON(c.OutOrStdout(), value, "  ")
	}
	return writePage(c.OutOrStdout(), describe)
}

func writePage(w io.Writer, describe func(*page)) error {
	var text bytes.Buffer
	p := &page{tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)}
	describe(p)
	_ = p.columns.Flush() // A buffer takes every write.
	_, err := w.Write(trailingSpaces.ReplaceAll(text.Bytes(), nil))
	return err
}

// trailingSpaces matches the padding before an empty last cell.
var trailingSpaces = regexp.MustCompile(`(?m) +$`)

// page is text for a person. All that is written to it is escaped, so a key
// or a response cannot move the cursor or forge a line.
type page struct{ columns *tabwriter.Writer }

// row writes cells that line up with those of the rows next to it. Without
// cells it writes an empty line.
func (p *page) row(cells ...any) {
	texts := make([]string, len(cells))
	for i, cell := range cells {
		texts[i] = escape(fmt.Sprint(cell))
	}
	_, _ = fmt.Fprintln(p.columns, strings.Join(texts, "\t"))
}

func (p *page) linef(format string, args ...any) { p.row(fmt.Sprintf(format, args...)) }

// escape spells out what a terminal would act on or hide.
func escape(text string) string {
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if strconv.IsPrint(r) && r != utf8.RuneError {
			out.WriteRune(r)
		} else {
			out.WriteString(strings.Trim(strconv.Quote(text[:size]), `"`))
		}
		text = text[size:]
	}
	return out.String()
}

// escaping passes whole lines of text through escape, keeping their layout.
type escaping struct{ io.Writer }

func (w escaping) Write(text []byte) (int, error) {
	lines := strings.Split(string(text), "\n")
	for i, line := range lines {
		cells := strings.Split(line, "\t")
		for j, cell := range cells {
			cells[j] = escape(cell)
		}
		lines[i] = strings.Join(cells, "\t")
	}
	_, err := io.WriteString(w.Writer, strings.Join(lines, "\n"))
	return len(text), err
}

// writeJSON also escapes the unprintable characters that JSON lets through.
func writeJSON(w io.Writer, value any, indent string) error {
	var encoded, out bytes.Buffer
	encoder := json.NewEncoder(&encoded)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", indent)
	if err := encoder.Encode(value); err != nil {
		return err
	}
	for _, r := range encoded.String() {
		if r == '\n' || strconv.IsPrint(r) {
			out.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&out, `\u%04x`, unit)
		}
	}
	_, err := out.WriteTo(w)
	return err
}

package main

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func TestUsersTextCannotDriveTheTerminal(t *testing.T) {
	const hostile = "é\x1b[2J\r\n\t\u009b\u202e\U000e0041"
	show := func(args ...string) string {
		var out strings.Builder
		cmd := withJSON(&cobra.Command{})
		cmd.SetOut(&out)
		if err := cmd.ParseFlags(args); err != nil {
			t.Fatal(err)
		}
		if err := (&call{Command: cmd}).report(hostile, func(p *page) { p.row(hostile+"\xff", 1) }); err != nil {
			t.Fatal(err)
		}
		return out.String()
	}
	if got, want := show(), `é\x1b[2J\r\n\t\u009b\u202e\U000e0041\xff  1`+"\n"; got != want {
		t.Errorf("as text: %q", got)
	}
	var decoded string
	got := show("--json")
	if err := json.Unmarshal([]byte(got), &decoded); err != nil || decoded != hostile || strings.ContainsAny(got, "\x1b\u009b\u202e\U000e0041") {
		t.Errorf("as JSON: %q, %v", got, err)
	}
}

func TestAnEmptyLastCellKeepsTheColumnsInLine(t *testing.T) {
	var out strings.Builder
	err := writePage(&out, func(p *page) {
		p.row("IN", "REASON")
		p.row("us-east", "")
		p.row("eu", "rehearsal")
	})
	if want := "IN       REASON\nus-east\neu       rehearsal\n"; err != nil || out.String() != want {
		t.Errorf("got %q, %v; want %q", out.String(), err, want)
	}
}

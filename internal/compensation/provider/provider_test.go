package provider_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/idemesh/idemesh/internal/compensation/provider"
	"github.com/idemesh/idemesh/internal/config"
)

func client(t *testing.T, handler http.HandlerFunc) *provider.Client {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	c, err := provider.New(config.Provider{URL: server.URL + "/?token=hidden", Secret: strings.Repeat("abcd", 8)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	return c
}

func TestOnlyASoundAnswerIsUsed(t *testing.T) {
	const sound = `{"id": "x", "state": "succeeded", "created": "2026-03-02T10:00:01+01:00", "amount": 500, "currency": "usd", "other": "hidden"}`
	list := func(effects ...string) string { return `{"effects": [` + strings.Join(effects, ",") + `]}` }
	with := func(old, replacement string) string { return list(strings.Replace(sound, old, replacement, 1)) }
	const one = "x succeeded 1772442001 500 usd"
	for _, c := range []struct{ answer, want string }{
		{list(), "none"},
		{list(sound), one},
		{list(sound, sound), one},
		{`{"effects": [` + sound + `], "next": null}`, one},
		{"", "must answer"},
		{"{}", "must answer"},
		{`{"effects": null}`, "must answer"},
		{`{"error": "hidden"}`, "must answer"},
		{list(sound)[:40], "must answer"},
		{list(sound) + list(), "must answer"},
		{list("null"), "needs an id"},
		{with(`"x"`, "7"), "each id a string"},
		{with(`"x"`, `"hidden\u0000"`), "needs an id"},
		{with("succeeded", "hidden"), "needs the state"},
		{with(`"created"`, `"made"`), "needs the time"},
		{with(`"2026-03-02T10:00:01+01:00"`, "1772442001"), "RFC 3339"},
		{with("+01:00", ""), "RFC 3339"},
		{with("2026", "2926"), "in the future"},
		{with("500", "5.25"), "whole number"},
		{with("500", "-500"), "negative amount"},
		{list(sound, strings.Replace(sound, "succeeded", "undone", 1)), "one effect twice"},
		{list(strings.Repeat(sound+",", 1000) + sound), "at most 1000"},
		{`{"effects": [], "next": "hidden"}`, "in one answer"},
	} {
		effects, err := client(t, func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, c.answer) }).ForKey(t.Context(), "keys", json.RawMessage("{}"), time.Now(), nil)
		got := "none"
		if err != nil {
			got = err.Error()
		} else if len(effects) > 0 {
			e := effects[0]
			got = strings.Repeat("repeated ", len(effects)-1) + fmt.Sprintf("%s %s %d %d %s", e.ID, e.State, e.Created.Unix(), *e.Amount, e.Currency)
		}
		if !strings.Contains(got, c.want) || strings.Contains(got, "hidden") || strings.Contains(got, "repeated") {
			t.Errorf("%.200s: got %q, want %q", c.answer, got, c.want)
		}
	}
}

func TestAnEndlessAnswerIsCutOff(t *testing.T) {
	_, err := client(t, func(w http.ResponseWriter, _ *http.Request) {
		_, err := io.WriteString(w, `{"effects": []}`)
		for err == nil {
			_, err = io.WriteString(w, strings.Repeat(" ", 1<<16))
		}
	}).Between(t.Context(), "keys", time.Now(), time.Now(), "")
	if err == nil || !strings.Contains(err.Error(), "larger than") {
		t.Errorf("got %v", err)
	}
}

func TestAnAnswerThatStallsIsGivenUpSlow(t *testing.T) {
	_, err := client(t, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		_, _ = io.WriteString(w, `{"effects": []}`)
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	}).ForKey(t.Context(), "keys", json.RawMessage("{}"), time.Now(), nil)
	if err == nil || !strings.Contains(err.Error(), "no answer within 15s") {
		t.Errorf("got %v", err)
	}
}

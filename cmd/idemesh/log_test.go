package main

import (
	"encoding/json"
	"errors"
	"log"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"go.opentelemetry.io/otel"
)

func TestLibrariesLogInTheChosenFormat(t *testing.T) {
	file, err := os.Create(filepath.Join(t.TempDir(), "log"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	logger, err := newLogger(file, "json", "debug")
	if err != nil {
		t.Fatal(err)
	}
	defer log.SetOutput(log.Writer())
	defer slog.SetDefault(slog.Default())
	logLibrariesTo(logger)

	cache := redis.NewClient(&redis.Options{Network: "unix", Addr: file.Name() + ".sock", MaxRetries: -1, DialerRetries: 1})
	defer cache.Close()
	cache.Ping(t.Context())
	otel.Handle(errors.New("the collector is down"))
	log.Print("a plain line")

	text, _ := os.ReadFile(file.Name())
	for _, want := range []string{"failed to dial", "the collector is down", "a plain line"} {
		if !strings.Contains(string(text), want) {
			t.Errorf("the log lacks %q:\n%s", want, text)
		}
	}
	for line := range strings.Lines(string(text)) {
		if !json.Valid([]byte(line)) {
			t.Errorf("not JSON: %s", line)
		}
	}
}

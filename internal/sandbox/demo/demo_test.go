package demo_test

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/sandbox/demo"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// audience reads the narration up to the invitation's end, and returns the
// last region's addresses by their labels.
func audience(t *testing.T, narration io.Reader) map[string]string {
	addresses := map[string]string{}
	for lines := bufio.NewScanner(narration); lines.Scan(); {
		t.Log(lines.Text())
		words := strings.Fields(lines.Text())
		if len(words) == 2 {
			addresses[words[0]] = words[1]
		}
		if strings.HasPrefix(lines.Text(), "Try") {
			go func() { _, _ = io.Copy(io.Discard, narration) }()
			return addresses
		}
	}
	return nil
}

func TestStoryComesTrueThenRunsOnAndCleansUpSlow(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	narration, out := io.Pipe()
	ended := make(chan error, 1)
	go func() {
		ended <- demo.Run(ctx, demo.Options{Out: out})
		_ = out.Close()
	}()
	addresses := audience(t, narration)
	if addresses == nil {
		t.Fatal(<-ended)
	}

	if page, err := http.Get(addresses["dashboard"] + "dashboard/api/overview"); err != nil || page.StatusCode != http.StatusOK {
		t.Errorf("the dashboard at %q: got %v, %v", addresses["dashboard"], page, err)
	}

	conn, err := pgx.Connect(ctx, addresses["database"])
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close(context.Background())
	wait.NoError(t, "traffic from another region", func() error {
		return conn.QueryRow(ctx, `
			SELECT FROM idempotency_keys WHERE key LIKE 'order-1___' AND response ->> 'region' <> (SELECT name FROM idemesh.region)`).Scan()
	})
	for _, step := range []struct {
		body string
		want int
	}{{`{"cents": 5}`, 201}, {`{"cents": 5}`, 201}, {`{"cents": 6}`, 422}, {`{`, 400}} {
		request, _ := http.NewRequest(http.MethodPost, addresses["application"], strings.NewReader(step.body))
		request.Header.Set("Idempotency-Key", "mine")
		if response, err := http.DefaultClient.Do(request); err != nil || response.StatusCode != step.want {
			t.Errorf("%s: got %v, %v; want %d", step.body, response, err, step.want)
		}
	}

	interrupt()
	if err := <-ended; err != nil {
		t.Error(err)
	}
	if _, err := os.Stat(addresses["config"]); !os.IsNotExist(err) {
		t.Errorf("the configuration file is still there: %v", err)
	}
	if conn.Ping(t.Context()) == nil {
		t.Error("Postgres still runs")
	}
}

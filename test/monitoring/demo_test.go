package monitoring

import (
	"bufio"
	"context"
	"crypto/rand"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/idemesh/idemesh/internal/sandbox/demo"
)

// addresses are what the demo prints under each label, one for each region.
type addresses map[string][]string

// startDemo returns once the story is over. The demo runs on until the test ends.
func startDemo(t *testing.T) addresses {
	ctx, interrupt := context.WithCancel(context.Background())
	narration, out := io.Pipe()
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		if err := demo.Run(ctx, demo.Options{Out: out, Version: "test"}); err != nil {
			t.Error(err)
		}
		_ = out.Close()
	}()
	t.Cleanup(func() {
		interrupt()
		<-ended
	})
	printed := addresses{}
	for lines := bufio.NewScanner(narration); lines.Scan(); {
		if words := strings.Fields(lines.Text()); len(words) == 2 {
			printed[words[0]] = append(printed[words[0]], words[1])
		}
		if strings.HasPrefix(lines.Text(), "Try") {
			go func() { _, _ = io.Copy(io.Discard, narration) }()
			return printed
		}
	}
	t.Fatal("the demo ended early")
	return nil
}

// payEverywhere sends one new key to all the URLs at once, and then once more.
func payEverywhere(urls []string) {
	key := rand.Text()
	var clients sync.WaitGroup
	for _, url := range urls {
		clients.Go(func() {
			for range 2 {
				request, _ := http.NewRequest(http.MethodPost, url, strings.NewReader(`{"cents": 100}`))
				request.Header.Set("Idempotency-Key", key)
				// What counts is the metrics that follow, and the caller waits for those.
				if response, err := http.DefaultClient.Do(request); err == nil {
					_ = response.Body.Close()
				}
			}
		})
	}
	clients.Wait()
}

func get(url string) (string, error) {
	response, err := http.Get(url)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return string(body), err
}

package delivery

import (
	"io"
	"math"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

func TestBackoff(t *testing.T) {
	const s = time.Second
	for _, c := range []struct {
		tries            int
		retryAfter, left time.Duration
		jitter           float64
		wait             time.Duration
		dead             bool
	}{
		{tries: 1, left: time.Hour, wait: s},
		{tries: 1, left: time.Hour, jitter: 0.5, wait: 1250 * time.Millisecond},
		{tries: 4, left: time.Hour, wait: 8 * s},
		{tries: 500, left: time.Hour, wait: 10 * time.Minute},
		{tries: 1, retryAfter: 30 * time.Minute, left: time.Hour, wait: 30 * time.Minute},
		{tries: 4, retryAfter: s, left: time.Hour, wait: 8 * s},
		{tries: 4, left: 3 * s, wait: 3 * s},
		{tries: 4, left: 0, dead: true},
		{tries: 1, retryAfter: math.MaxInt64, left: time.Hour, dead: true},
	} {
		if wait, dead := backoff(c.tries, c.retryAfter, c.left, c.jitter); wait != c.wait || dead != c.dead {
			t.Errorf("%+v: got %v, %v", c, wait, dead)
		}
	}
}

func TestRetryAfterInEitherForm(t *testing.T) {
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	date := func(d time.Duration) string { return now.Add(d).Format(http.TimeFormat) }
	for _, c := range []struct {
		value, date string
		want        time.Duration
	}{
		{"120", "", 2 * time.Minute},
		{date(time.Minute), "", time.Minute},
		{date(time.Minute), date(-5 * time.Minute), 6 * time.Minute},
		{date(-time.Minute), "", 0},
		{"99999999999999999999", "", math.MaxInt64},
		{"", "", 0}, {"-1", "", 0}, {"soon", "", 0},
	} {
		if got := retryAfter(http.Header{"Retry-After": {c.value}, "Date": {c.date}}, now); got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

var secrets = []string{"whsec_" + strings.Repeat("new0", 8), strings.Repeat("old0", 8)}

func postTo(t *testing.T, timeout time.Duration, handler http.HandlerFunc) result {
	server := httptest.NewServer(handler)
	defer server.Close()
	hook, err := newWebhook(config.Webhook{URL: server.URL + "/?token=hidden", Secret: secrets[0], PreviousSecret: secrets[1], Timeout: timeout})
	if err != nil {
		t.Fatal(err)
	}
	return hook.post(t.Context(), payload{ID: "1", Kind: "duplicate"})
}

func TestEitherSecretVerifiesDuringARotation(t *testing.T) {
	r := postTo(t, wait.Patience, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		for _, secret := range secrets {
			if verifier, _ := standardwebhooks.NewWebhook(secret); verifier.Verify(body, r.Header) != nil {
				w.WriteHeader(http.StatusUnauthorized)
			}
		}
	})
	if !r.delivered() {
		t.Error(r.detail)
	}
}

func TestFailuresNameTheCauseAndNoSecret(t *testing.T) {
	for want, handler := range map[string]http.HandlerFunc{
		"redirects are not followed": func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/" {
				http.Redirect(w, r, "/moved", http.StatusTemporaryRedirect)
			}
		},
		"EOF": func(_ http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body)
			panic(http.ErrAbortHandler)
		},
		"malformed": func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body)
			conn, _, _ := http.NewResponseController(w).Hijack()
			_, _ = io.WriteString(conn, "hidden\x00\xff\r\n\r\n")
			_ = conn.Close()
		},
	} {
		if r := postTo(t, wait.Patience, handler); r.delivered() || !strings.Contains(r.detail, want) || strings.Contains(r.detail, "hidden") {
			t.Errorf("got %+v, want %q", r, want)
		}
	}
	r := postTo(t, 50*time.Millisecond, func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		<-r.Context().Done()
	})
	if r.detail != "no answer within 50ms" {
		t.Errorf("a receiver that hangs: got %+v", r)
	}
}

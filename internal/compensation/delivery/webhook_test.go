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

	"github.com/idemesh/idemesh/internal/compensation/hook"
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

var secrets = []string{"whsec_" + strings.Repeat("new0", 8), strings.Repeat("old0", 8)}

func postTo(t *testing.T, timeout time.Duration, handler http.HandlerFunc) result {
	server := httptest.NewServer(handler)
	defer server.Close()
	keys, err := (&config.Webhook{Secret: secrets[0], PreviousSecret: secrets[1]}).Keys()
	if err != nil {
		t.Fatal(err)
	}
	endpoint, err := hook.New(server.URL+"/?token=hidden", keys, timeout, 1)
	if err != nil {
		t.Fatal(err)
	}
	return post(t.Context(), endpoint, payload{ID: "1", Kind: "duplicate"})
}

func TestOnlyASoundUndoIDIsKept(t *testing.T) {
	for answer, want := range map[string]string{
		`{"undo_id": "re_1"}`: "re_1", "": "", "ok": "", `{"undo_id": 7}`: "", `{"undo_id": "\u0000"}`: "", strings.Repeat(" ", 2*maxAnswer): "",
	} {
		r := postTo(t, wait.Patience, func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, answer) })
		if !r.delivered() || r.undoID != want {
			t.Errorf("%.40s: got %+v", answer, r)
		}
	}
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

package delivery

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/idemesh/idemesh/internal/config"
)

// event is a webhook's body. Receivers depend on every field.
type event struct {
	Type      string    `json:"type"`
	Timestamp time.Time `json:"timestamp"`
	Data      payload   `json:"data"`
}

type payload struct {
	ID         string          `json:"id"`
	Region     string          `json:"region"`
	Kind       string          `json:"kind"`
	Reason     string          `json:"reason"`
	Key        json.RawMessage `json:"key"`
	Loser      json.RawMessage `json:"loser"`
	Winner     json.RawMessage `json:"winner"`
	Evidence   json.RawMessage `json:"evidence"`
	ApprovedBy string          `json:"approved_by,omitempty"`
	Attempt    int             `json:"attempt"`

	createdAt time.Time
}

// result is how an attempt ended.
type result struct {
	// status is 0 if there was no answer.
	status     int
	retryAfter time.Duration
	// detail holds neither the URL, which may have a secret in it, nor anything of the answer but its status.
	detail string
}

func (r result) delivered() bool { return r.status/100 == 2 }

// gone means that the receiver wants no more webhooks.
func (r result) gone() bool { return r.status == http.StatusGone }

// holdsBackOthers returns for how long no other item may be sent, given this one's own wait.
func (r result) holdsBackOthers(wait time.Duration) time.Duration {
	switch r.status {
	case http.StatusTooManyRequests, http.StatusBadGateway, http.StatusGatewayTimeout:
		return min(cmp.Or(r.retryAfter, max(wait, firstBackoff)), longestQuiet)
	case http.StatusServiceUnavailable:
		return min(r.retryAfter, longestQuiet)
	}
	return 0
}

func (r result) outcome() string {
	if r.delivered() {
		return "delivered"
	}
	return "failed"
}

// webhook posts events as the Standard Webhooks specification describes.
type webhook struct {
	url     string
	signers []*standardwebhooks.Webhook
	client  *http.Client
}

func newWebhook(settings config.Webhook) (*webhook, error) {
	keys, err := settings.Keys()
	if err != nil {
		return nil, err
	}
	w := &webhook{url: settings.URL, client: &http.Client{
		Timeout: settings.Timeout,
		Transport: &http.Transport{
			Proxy: http.ProxyFromEnvironment, MaxIdleConnsPerHost: settings.Concurrency, IdleConnTimeout: 30 * time.Second,
			// A timeout closes a hung connection only in HTTP/1.
			HTTP2: &http.HTTP2Config{SendPingTimeout: 15 * time.Second},
		},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	for _, key := range keys {
		signer, err := standardwebhooks.NewWebhookRaw(key)
		if err != nil {
			return nil, err
		}
		w.signers = append(w.signers, signer)
	}
	return w, nil
}

func (w *webhook) post(ctx context.Context, item payload) result {
	request, err := w.request(ctx, item, time.Now())
	if err != nil {
		return result{detail: "the request could not be built: " + err.Error()}
	}
	response, err := w.client.Do(request)
	if err != nil {
		return result{detail: w.describe(err)}
	}
	defer response.Body.Close()
	// Reading a short body lets the connection be used again.
	_, _ = io.CopyN(io.Discard, response.Body, 4<<10)
	r := result{status: response.StatusCode, retryAfter: retryAfter(response.Header, time.Now())}
	r.detail = strings.TrimSpace(fmt.Sprintf("%d %s", r.status, http.StatusText(r.status)))
	switch {
	case r.status/100 == 3:
		r.detail += "; redirects are not followed, so set compensation.webhook.url to the final address"
	case r.gone():
		r.detail += "; nothing more is sent until this item is retried or dismissed"
	case r.retryAfter > 0 && !r.delivered():
		r.detail += "; Retry-After " + r.retryAfter.Round(time.Second).String()
	}
	return r
}

func (w *webhook) request(ctx context.Context, item payload, now time.Time) (*http.Request, error) {
	body, err := json.Marshal(event{Type: "compensation." + item.Kind, Timestamp: item.createdAt.UTC(), Data: item})
	if err != nil {
		return nil, err
	}
	signatures := make([]string, len(w.signers))
	for i, signer := range w.signers {
		if signatures[i], err = signer.Sign(item.ID, now, body); err != nil {
			return nil, err
		}
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, w.url, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("User-Agent", "idemesh")
	request.Header.Set(standardwebhooks.HeaderWebhookID, item.ID)
	request.Header.Set(standardwebhooks.HeaderWebhookTimestamp, strconv.FormatInt(now.Unix(), 10))
	request.Header.Set(standardwebhooks.HeaderWebhookSignature, strings.Join(signatures, " "))
	return request, nil
}

func (w *webhook) describe(err error) string {
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		return fmt.Sprintf("no answer within %s", w.client.Timeout)
	}
	if errors.Is(err, context.Canceled) {
		return "the agent stopped before the answer came"
	}
	if withURL, ok := errors.AsType[*url.Error](err); ok {
		err = withURL.Err
	}
	// A malformed answer is quoted in the error, and Postgres would refuse some of its bytes.
	cause, _, _ := strings.Cut(err.Error(), `"`)
	return strings.ToValidUTF8(strings.ReplaceAll(strings.TrimRight(cause, ": "), "\x00", ""), "?")
}

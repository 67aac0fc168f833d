// Package hook calls the user's endpoints, signed as the Standard Webhooks specification describes.
package hook

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
)

// Endpoint is safe for concurrent use.
type Endpoint struct {
	url     string
	signers []*standardwebhooks.Webhook
	client  *http.Client
}

// New returns an endpoint whose calls have one signature for each key. It must be closed.
func New(address string, keys [][]byte, timeout time.Duration, connections int) (*Endpoint, error) {
	e := &Endpoint{url: address, client: &http.Client{
		Timeout: timeout,
		Transport: &http.Transport{
			Proxy: http.ProxyFromEnvironment, MaxIdleConnsPerHost: connections, IdleConnTimeout: 30 * time.Second,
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
		e.signers = append(e.signers, signer)
	}
	return e, nil
}

// Close drops the idle connections.
func (e *Endpoint) Close() { e.client.CloseIdleConnections() }

// Event is a call's body. Receivers depend on every field.
type Event[Data any] struct {
	Type      string    `json:"type"`
	Timestamp time.Time `json:"timestamp"`
	Data      Data      `json:"data"`
}

// Answer is what an endpoint has said.
type Answer struct {
	Status     int
	RetryAfter time.Duration
	// Body is whole unless Cut says why not.
	Body []byte
	Cut  error
}

// String is the status in words. Nothing else of an answer may be logged.
func (a Answer) String() string {
	return strings.TrimSpace(fmt.Sprintf("%d %s", a.Status, http.StatusText(a.Status)))
}

// Post reads at most limit bytes of the answer. Its errors hold neither the URL, which may have a secret in it, nor anything of the answer.
func Post[Data any](ctx context.Context, e *Endpoint, id string, event Event[Data], limit int64) (Answer, error) {
	body, err := json.Marshal(event)
	if err != nil {
		return Answer{}, fmt.Errorf("the request could not be built: %w", err)
	}
	request, err := e.request(ctx, id, body, time.Now())
	if err != nil {
		return Answer{}, fmt.Errorf("the request could not be built: %w", err)
	}
	response, err := e.client.Do(request)
	if err != nil {
		return Answer{}, e.describe(err)
	}
	defer response.Body.Close()
	a := Answer{Status: response.StatusCode, RetryAfter: RetryAfter(response.Header, time.Now())}
	if a.Body, err = io.ReadAll(io.LimitReader(response.Body, limit+1)); err != nil {
		a.Cut = e.describe(err)
	} else if int64(len(a.Body)) > limit {
		a.Cut = fmt.Errorf("the answer is larger than %d bytes", limit)
	}
	return a, nil
}

func (e *Endpoint) request(ctx context.Context, id string, body []byte, now time.Time) (request *http.Request, err error) {
	signatures := make([]string, len(e.signers))
	for i, signer := range e.signers {
		if signatures[i], err = signer.Sign(id, now, body); err != nil {
			return nil, err
		}
	}
	if request, err = http.NewRequestWithContext(ctx, http.MethodPost, e.url, bytes.NewReader(body)); err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("User-Agent", "idemesh")
	request.Header.Set(standardwebhooks.HeaderWebhookID, id)
	request.Header.Set(standardwebhooks.HeaderWebhookTimestamp, strconv.FormatInt(now.Unix(), 10))
	request.Header.Set(standardwebhooks.HeaderWebhookSignature, strings.Join(signatures, " "))
	return request, nil
}

func (e *Endpoint) describe(err error) error {
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		return fmt.Errorf("no answer within %s", e.client.Timeout)
	}
	if errors.Is(err, context.Canceled) {
		return errors.New("the agent stopped before the answer came")
	}
	if withURL, ok := errors.AsType[*url.Error](err); ok {
		err = withURL.Err
	}
	// A malformed answer is quoted in the error, and Postgres would refuse some of its bytes.
	cause, _, _ := strings.Cut(err.Error(), `"`)
	return errors.New(strings.ToValidUTF8(strings.ReplaceAll(strings.TrimRight(cause, ": "), "\x00", ""), "?"))
}

// IsName reports whether an id from an endpoint can be stored in any database, and shown anywhere.
func IsName(id string) bool {
	return id != "" && len(id) <= 255 && !strings.ContainsFunc(id, func(r rune) bool { return r < ' ' || r > '~' })
}

// RetryAfter reads the header in either form, or returns 0. A date is measured
// against the receiver's own clock where it gives that.
func RetryAfter(header http.Header, now time.Time) time.Duration {
	value := header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil {
		return time.Duration(seconds) * time.Second
	} else if errors.Is(err, strconv.ErrRange) {
		return math.MaxInt64
	}
	at, err := http.ParseTime(value)
	if err != nil {
		return 0
	}
	if theirs, err := http.ParseTime(header.Get("Date")); err == nil {
		now = theirs
	}
	return max(at.Sub(now), 0)
}

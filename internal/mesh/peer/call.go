package peer

import (
	"bytes"
	"context"
	"crypto/hmac"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/idemesh/idemesh/internal/problem"
)

const (
	// Prefix is the path under which an agent serves its Node.
	Prefix = "/peer/v1/"
	// maxRequest and maxAnswer bound the JSON of a call, in bytes.
	maxRequest = 4 << 20
	maxAnswer  = 64 << 20

	signatureHeader = "Idemesh-Signature"
	pingCall        = "ping"
)

// ErrUnknownCall means that whatever answered has no handler of that name.
var ErrUnknownCall = errors.New("refused with status 404")

// ErrSignatureRefused means that whatever answered does not accept this node's signature.
var ErrSignatureRefused = errors.New("refused with status 401")

// ErrCertificateRefused means that whatever answered does not accept this node's certificate.
var ErrCertificateRefused = errors.New("refused with status 403")

// Call sends request to the handler that region registered under name. It
// waits as long as ctx allows and never retries. If the handler failed, the
// error wraps a *problem.Problem; after any other, it may or may not have run.
func Call[Answer, Request any](ctx context.Context, n *Node, region, name string, request Request) (Answer, error) {
	var answer Answer
	body, err := json.Marshal(request)
	if err == nil {
		body, err = n.exchange(ctx, region, name, body)
	}
	if err == nil {
		err = json.Unmarshal(body, &answer)
	}
	if err != nil {
		return answer, fmt.Errorf("ask %s for %s: %w", region, name, err)
	}
	return answer, nil
}

// Ping returns an error unless the region's agent accepts this node's calls.
func (n *Node) Ping(ctx context.Context, region string) error {
	_, err := n.exchange(ctx, region, pingCall, nil)
	return err
}

// post makes a signed call, and also returns its signature.
func (n *Node) post(ctx context.Context, region, name string, body []byte) (*http.Response, string, error) {
	base := n.agents[region]
	if base == "" {
		return nil, "", fmt.Errorf("no agent address is configured: set regions.%s.agent", region)
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, strings.TrimRight(base, "/")+Prefix+name, bytes.NewReader(body))
	if err != nil {
		return nil, "", err
	}
	signature := n.Sign(region, "", "call", name, digest(body))
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set(signatureHeader, signature)
	client := n.client
	if strings.HasPrefix(name, "feed") {
		client = n.feeds
	}
	resp, err := client.Do(req)
	return resp, signature, err
}

func (n *Node) exchange(ctx context.Context, region, name string, body []byte) ([]byte, error) {
	resp, signature, err := n.post(ctx, region, name, body)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	answer, err := io.ReadAll(io.LimitReader(resp.Body, maxAnswer+1))
	if err != nil {
		return nil, err
	}
	if len(answer) > maxAnswer {
		return nil, fmt.Errorf("the answer is larger than %d bytes", maxAnswer)
	}
	signed := hmac.Equal([]byte(resp.Header.Get(signatureHeader)), []byte(signAnswer(n.keys[0], signature, resp.StatusCode, answer)))
	switch {
	case signed && resp.StatusCode == http.StatusOK:
		return answer, nil
	case signed:
		return nil, problem.Parse(resp.StatusCode, answer)
	case resp.StatusCode == http.StatusOK:
		return nil, fmt.Errorf("the answer is not signed with this mesh's secret: check regions.%s.agent", region)
	default:
		return nil, unsignedRefusal(resp.StatusCode, answer)
	}
}

// unsignedRefusal only quotes an answer, since anyone may have written it.
func unsignedRefusal(status int, answer []byte) error {
	switch status {
	case http.StatusNotFound:
		return ErrUnknownCall
	case http.StatusUnauthorized:
		return fmt.Errorf("%w: %.300q", ErrSignatureRefused, problem.Parse(status, answer).Detail)
	case http.StatusForbidden:
		return fmt.Errorf("%w: %.300q", ErrCertificateRefused, problem.Parse(status, answer).Detail)
	}
	return fmt.Errorf("refused with status %d: %.300q", status, problem.Parse(status, answer).Detail)
}

// signAnswer ties an answer to the one call that it belongs to.
func signAnswer(key []byte, callSignature string, status int, body []byte) string {
	return authenticate(key, "answer", callSignature, strconv.Itoa(status), digest(body))
}

// Handle answers verified calls to name, which may contain slashes. An error
// reaches the caller as it is if it is a *problem.Problem, else as status 500.
//
// Replays are remembered per process, so one could still reach an agent that
// has just restarted: a handler must be safe to repeat.
func Handle[Request, Answer any](n *Node, name string, handler func(ctx context.Context, from string, request Request) (Answer, error)) {
	n.handle(name, func(ctx context.Context, from string, body []byte) ([]byte, error) {
		request, err := decodeRequest[Request](body)
		if err != nil {
			return nil, err
		}
		answer, err := handler(ctx, from, request)
		if err != nil {
			return nil, err
		}
		return json.Marshal(answer)
	})
}

func decodeRequest[Request any](body []byte) (request Request, err error) {
	if err := json.Unmarshal(body, &request); err != nil {
		return request, problem.New(http.StatusBadRequest, "bad-request", "The call cannot be read: %v.", err)
	}
	return request, nil
}

func (n *Node) handle(name string, handler func(ctx context.Context, from string, body []byte) ([]byte, error)) {
	n.accept(name, func(w http.ResponseWriter, r *http.Request, call verified) {
		status, contentType := http.StatusOK, "application/json"
		answer, err := handler(r.Context(), call.from, call.body)
		if err != nil {
			failure := problem.From(err)
			status, contentType, answer = failure.Status, problem.ContentType, failure.JSON()
		}
		w.Header().Set("Content-Type", contentType)
		w.Header().Set(signatureHeader, signAnswer(call.key, call.signature, status, answer))
		w.WriteHeader(status)
		_, _ = w.Write(answer) // A caller that has gone needs no answer.
	})
}

// verified is a call whose signature matched key.
type verified struct {
	from, signature string
	key, body       []byte
}

func (n *Node) accept(name string, serve func(http.ResponseWriter, *http.Request, verified)) {
	n.calls.HandleFunc("POST "+Prefix+name, func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxRequest))
		if err != nil {
			problem.Write(w, problem.FromBodyError(err))
			return
		}
		call := verified{signature: r.Header.Get(signatureHeader), body: body}
		if call.from, call.key, err = n.verify(call.signature, "call", name, digest(body)); err != nil {
			problem.Write(w, problem.New(http.StatusUnauthorized, "bad-signature", "Refused: %v.", err))
			return
		}
		serve(w, r, call)
	})
}

// ServeHTTP serves the calls added by Handle. Mount it at Prefix.
func (n *Node) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if err := n.Certificates.Check(r.TLS); err != nil {
		w.Header().Set("Connection", "close") // Only a new connection can bring a new certificate.
		problem.Write(w, problem.New(http.StatusForbidden, "bad-certificate", "Refused: %v.", err))
		return
	}
	n.calls.ServeHTTP(w, r)
}

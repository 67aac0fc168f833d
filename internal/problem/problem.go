// Package problem writes errors as application/problem+json (RFC 9457).
package problem

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"
)

// ContentType is the media type of a Problem.
const ContentType = "application/problem+json"

// Header repeats the code, and so tells idemesh's errors from an application's.
const Header = "Idemesh-Problem"

// Problem is an error that is meant for an HTTP client.
type Problem struct {
	// Type is "urn:idemesh:problem:" and the code.
	Type   string `json:"type"`
	Title  string `json:"title"`
	Status int    `json:"status"`
	// Code is stable, for programs. Detail gives people the cause and the fix.
	Code   string `json:"code"`
	Detail string `json:"detail"`
	// ForSDKs is filled in by JSON.
	ForSDKs sdkError `json:"error"`

	retryAfter time.Duration
}

// New returns a problem. code is lower-case words joined by hyphens.
func New(status int, code, format string, args ...any) *Problem {
	return &Problem{
		Type:   "urn:idemesh:problem:" + code,
		Title:  http.StatusText(status),
		Status: status,
		Code:   code,
		Detail: fmt.Sprintf(format, args...),
	}
}

// From returns the problem that err wraps, or a 500 that shows err's text.
// That suits operators and peers; tell an API's clients less.
func From(err error) *Problem {
	if p, ok := errors.AsType[*Problem](err); ok {
		return p
	}
	return New(http.StatusInternalServerError, "internal", "%v", err)
}

// FromBodyError explains a failure to read or decode a request's body.
func FromBodyError(err error) *Problem {
	if tooLarge, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return New(http.StatusRequestEntityTooLarge, "body-too-large", "The request body is larger than %d bytes.", tooLarge.Limit)
	}
	return New(http.StatusBadRequest, "bad-request", "The request body cannot be read: %v.", err)
}

// Parse reads the body of an error response, which need not be a problem.
func Parse(status int, body []byte) *Problem {
	var p Problem
	if json.Unmarshal(body, &p) != nil || p.Detail == "" {
		return New(status, "unexpected-answer", "%d %s", status, http.StatusText(status))
	}
	p.Status = status
	return &p
}

// RetryAfter returns a copy that is written with a Retry-After header.
func (p *Problem) RetryAfter(wait time.Duration) *Problem {
	retryable := *p
	retryable.retryAfter = wait
	return &retryable
}

func (p *Problem) Error() string { return p.Detail }

// sdkError repeats a problem in the shape of Stripe's errors. Some SDKs take a body without it for a success.
type sdkError struct {
	Type    string `json:"type"`
	Code    string `json:"code"`
	Message string `json:"message"`
}

// JSON returns the response body.
func (p *Problem) JSON() []byte {
	kind := "api_error"
	switch {
	case p.Code == "key-reused" || p.Code == "in-flight":
		kind = "idempotency_error"
	case p.Status < 500:
		kind = "invalid_request_error"
	}
	whole := *p
	whole.ForSDKs = sdkError{kind, p.Code, p.Detail}
	body, _ := json.Marshal(whole) // Strings and an integer always encode.
	return append(body, '\n')
}

// Write answers with p.
func Write(w http.ResponseWriter, p *Problem) {
	header, body := w.Header(), p.JSON()
	header.Set("Content-Length", strconv.Itoa(len(body)))
	header.Set("Content-Type", ContentType)
	header.Set(Header, p.Code)
	header.Set("Cache-Control", "no-store")
	header.Set("X-Content-Type-Options", "nosniff")
	if p.retryAfter > 0 {
		// Clients understand whole seconds only.
		header.Set("Retry-After", strconv.FormatInt(int64((p.retryAfter+time.Second-1)/time.Second), 10))
	}
	w.WriteHeader(p.Status)
	_, _ = w.Write(body) // A client that has gone needs no answer.
}

// Refuse is Write for a request whose body may still be arriving.
func Refuse(w http.ResponseWriter, r *http.Request, p *Problem) {
	Write(w, p)
	DiscardBody(w, r)
}

// DiscardBody sends the answer, and then reads what is left of the request for up to five
// seconds: closing a connection with unread data resets it, and the client loses the answer.
func DiscardBody(w http.ResponseWriter, r *http.Request) {
	conn := http.NewResponseController(w)
	if r.ProtoMajor == 1 && r.ContentLength != 0 && r.Body != nil && conn.SetReadDeadline(time.Now().Add(5*time.Second)) == nil && conn.Flush() == nil {
		_, _ = io.Copy(io.Discard, r.Body)
	}
}

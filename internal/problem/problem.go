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

// Problem is an error that is meant for an HTTP client.
type Problem struct {
	// Type is "urn:idemesh:problem:" and the code.
	Type   string `json:"type"`
	Title  string `json:"title"`
	Status int    `json:"status"`
	// Code is stable, for programs. Detail gives people the cause and the fix.
	Code   string `json:"code"`
	Detail string `json:"detail"`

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

// JSON returns the response body.
func (p *Problem) JSON() []byte {
	body, _ := json.Marshal(p) // Strings and an integer always encode.
	return append(body, '\n')
}

// Write answers with p.
func Write(w http.ResponseWriter, p *Problem) {
	header, body := w.Header(), p.JSON()
	header.Set("Content-Length", strconv.Itoa(len(body)))
	header.Set("Content-Type", ContentType)
	header.Set("Cache-Control", "no-store")
	header.Set("X-Content-Type-Options", "nosniff")
	if p.retryAfter > 0 {
		// Clients understand whole seconds only.
		header.Set("Retry-After", strconv.FormatInt(int64((p.retryAfter+time.Second-1)/time.Second), 10))
	}
	w.WriteHeader(p.Status)
	_, _ = w.Write(body) // A client that has gone needs no answer.
}

// Refuse is Write for a request whose body may still be arriving. It discards that for up to
// five seconds: closing a connection with unread data resets it, and the client loses the answer.
func Refuse(w http.ResponseWriter, r *http.Request, p *Problem) {
	Write(w, p)
	conn := http.NewResponseController(w)
	if r.ProtoMajor == 1 && r.ContentLength != 0 && conn.SetReadDeadline(time.Now().Add(5*time.Second)) == nil && conn.Flush() == nil {
		_, _ = io.Copy(io.Discard, r.Body)
	}
}

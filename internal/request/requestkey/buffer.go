package requestkey

import (
	"bytes"
	"cmp"
	"io"
	"net/http"

	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/admission"
)

// buffered is a request's body that is held in memory.
type buffered struct {
	*bytes.Reader
	whole []byte
}

func (buffered) Close() error { return nil }

// Buffer returns r's body, and a copy of r whose body can still be read. Given that copy, it reads nothing again.
func Buffer(w http.ResponseWriter, r *http.Request, limit int64) (*http.Request, []byte, *problem.Problem) {
	if held, ok := r.Body.(buffered); ok && held.Len() == len(held.whole) {
		return r, held.whole, nil
	}
	if r.ContentLength > limit {
		return r, nil, problem.FromBodyError(&http.MaxBytesError{Limit: limit})
	}
	size := limit
	if r.ContentLength >= 0 {
		size = r.ContentLength
	}
	body, refusal := admission.Of(r.Context()).ReadBody(w, r, http.MaxBytesReader(w, cmp.Or[io.ReadCloser](r.Body, http.NoBody), limit), size)
	if refusal != nil {
		return r, nil, refusal
	}
	if len(body) == 0 && (r.ContentLength > 0 || len(r.PostForm) > 0 || r.MultipartForm != nil) {
		// Every such request would look alike.
		return r, nil, problem.New(http.StatusInternalServerError, "body-consumed",
			"The request body was read before its key could be checked. Nothing ran. The server must restore the body, or check keys first.")
	}
	r = r.Clone(r.Context())
	r.Body, r.GetBody, r.ContentLength, r.TransferEncoding = buffered{bytes.NewReader(body), body}, nil, int64(len(body)), nil
	r.Header.Del("Expect")
	return r, body, nil
}

// Rewindable gives a request from Buffer a GetBody. Buffer itself leaves that out, since it
// lets an application's own proxy resend a request with an Idempotency-Key that may have run.
func Rewindable(r *http.Request) *http.Request {
	held, ok := r.Body.(buffered)
	if !ok {
		return r
	}
	rewindable := *r
	rewindable.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(held.whole)), nil }
	return &rewindable
}

package enforce

import (
	"bytes"
	"compress/gzip"
	"io"
	"maps"
	"net/http"
	"strconv"
	"strings"

	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/problem"
)

func (e *Engine) replay(w http.ResponseWriter, r *http.Request, answer claim.Response) {
	if answer.Body == nil || answer.Status < 200 || answer.Status > 999 {
		problem.Write(w, problem.New(http.StatusGone, "response-not-stored",
			"The request with this key ran and was answered with status %d, but that answer was not kept: the limit is %v. It will not be run again.",
			answer.Status, e.Config.Requests.MaxResponse))
		return
	}
	header := w.Header()
	maps.Copy(header, e.replayedHeader(answer, r.Header.Get("Origin")))
	header.Set(e.Config.Requests.ReplayHeader, "true")
	if answer.Gzipped() && !acceptsGzip(r.Header) {
		if plain, err := gzip.NewReader(bytes.NewReader(answer.Body)); err == nil {
			header.Del("Content-Encoding")
			w.WriteHeader(answer.Status)
			_, _ = io.Copy(w, plain) // A client that has gone can retry.
			return
		}
	}
	if len(answer.Body) > 0 {
		header.Set("Content-Length", strconv.Itoa(len(answer.Body)))
	}
	w.WriteHeader(answer.Status)
	_, _ = w.Write(answer.Body) // A client that has gone can retry.
}

// replayedHeader leaves out what was true only of the first call.
func (e *Engine) replayedHeader(answer claim.Response, origin string) http.Header {
	header := answer.Header.Clone() // Other requests may share the answer.
	// The answer may have been stored before a header was listed as unstored.
	maps.DeleteFunc(header, func(name string, _ []string) bool { return !e.stores(name) })
	if allowed := header.Get("Access-Control-Allow-Origin"); allowed != "*" && allowed != origin {
		header.Del("Access-Control-Allow-Origin")
		header.Del("Access-Control-Allow-Credentials")
	}
	// A retry would only get this failure again. On a 202, Retry-After says when to poll.
	if answer.Status >= 400 {
		header.Del("Retry-After")
		for _, name := range [...]string{"Stripe-Should-Retry", "X-Should-Retry"} {
			if header[name] != nil {
				header.Set(name, "false")
			}
		}
	}
	return header
}

// narrowEncodings offers the handler only what a replay can undo for a retry that accepts less.
func narrowEncodings(header http.Header) {
	switch {
	case acceptsGzip(header):
		header.Set("Accept-Encoding", "gzip")
	case len(header.Values("Accept-Encoding")) > 0:
		header.Set("Accept-Encoding", "identity")
	}
}

func acceptsGzip(header http.Header) (accepts bool) {
	offers := strings.ToLower(strings.Join(header.Values("Accept-Encoding"), ","))
	for offer := range strings.SplitSeq(strings.Join(strings.Fields(offers), ""), ",") {
		coding, quality, _ := strings.Cut(offer, ";q=")
		weight, err := strconv.ParseFloat(quality, 64)
		wanted := err != nil || weight > 0
		switch coding {
		case "gzip":
			return wanted
		case "*":
			accepts = wanted
		}
	}
	return accepts
}

// Package fingerprint tells whether two requests ask for the same thing.
//
// Fingerprints are stored and compared between regions and releases, so what
// goes into one must never change. When in doubt, two requests differ: a body
// that does not parse as its media type counts byte for byte.
package fingerprint

import (
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"io"
	"mime"
	"net/http"
	"strings"

	"github.com/idemesh/idemesh/internal/problem"
)

// Limits on a body's structure.
const (
	maxDepth = 100
	MaxParts = 1000
)

// Request returns the fingerprint of r, whose body has been read. maxBody
// bounds the size of a compressed body once it is unpacked.
func Request(r *http.Request, body []byte, maxBody int64) (string, *problem.Problem) {
	encoding, body, refusal := Unpack(r.Header.Get("Content-Encoding"), body, maxBody)
	if refusal != nil {
		return "", refusal
	}
	mediaType, boundary := parseMediaType(r.Header.Get("Content-Type"))
	form := "encoded " + encoding
	if encoding == "" {
		if form, body, refusal = canonicalBody(mediaType, boundary, body); refusal != nil {
			return "", refusal
		}
	}
	return Of([]byte(r.Method), []byte(r.URL.EscapedPath()), canonicalForm(r.URL.RawQuery), []byte(mediaType), []byte(form), body), nil
}

// Of returns the SHA-256 of fields, in hex. No byte can pass from one field to the next.
func Of(fields ...[]byte) string {
	sum := sha256.New()
	for _, field := range fields {
		sum.Write(binary.BigEndian.AppendUint64(nil, uint64(len(field))))
		sum.Write(field)
	}
	return hex.EncodeToString(sum.Sum(nil))
}

// canonicalBody also names the form that it used, so that no raw body can pass for a parsed one.
func canonicalBody(mediaType, boundary string, body []byte) (form string, canonical []byte, refusal *problem.Problem) {
	switch essence, _, _ := strings.Cut(mediaType, ";"); {
	case essence == "application/json" || strings.HasSuffix(essence, "+json"):
		form = "json"
		canonical, refusal = canonicalJSON(body)
	case essence == "application/x-www-form-urlencoded":
		form, canonical = "form", canonicalForm(string(body))
	case strings.HasPrefix(essence, "multipart/"):
		form = "multipart"
		canonical, refusal = canonicalParts(body, boundary)
	}
	if canonical == nil {
		return "raw", body, refusal
	}
	return form, canonical, refusal
}

// parseMediaType spells a Content-Type in one way, without its boundary.
func parseMediaType(header string) (mediaType, boundary string) {
	essence, parameters, err := mime.ParseMediaType(header)
	if err != nil {
		return header, ""
	}
	boundary = parameters["boundary"]
	delete(parameters, "boundary")
	if parameters["charset"] = strings.ToLower(parameters["charset"]); parameters["charset"] == "" || parameters["charset"] == "utf-8" {
		delete(parameters, "charset")
	}
	return mime.FormatMediaType(essence, parameters), boundary
}

// Unpack undoes gzip, and returns the encoding that is left.
func Unpack(encoding string, body []byte, limit int64) (string, []byte, *problem.Problem) {
	switch encoding = strings.ToLower(encoding); encoding {
	case "identity":
		return "", body, nil
	case "gzip":
		packed, err := gzip.NewReader(bytes.NewReader(body))
		if err != nil {
			break
		}
		plain, err := io.ReadAll(io.LimitReader(packed, limit+1))
		if int64(len(plain)) > limit {
			return "", nil, problem.FromBodyError(&http.MaxBytesError{Limit: limit})
		}
		if err == nil {
			return "", plain, nil
		}
	}
	return encoding, body, nil
}

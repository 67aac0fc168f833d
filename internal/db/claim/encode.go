package claim

import (
	"bytes"
	"compress/gzip"
	"encoding/hex"
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"unicode/utf8"
)

// maxDocument bounds a compressed body once it is unpacked for the response column.
const maxDocument = 4 << 20

// encodeHeader writes each byte of a value as the character of that number,
// since header values need not be UTF-8 and JSON must be.
func encodeHeader(header http.Header) string {
	encoded, _ := json.Marshal(mapValues(header, func(value string) string { // Strings always marshal.
		characters := make([]rune, len(value))
		for i := range len(value) {
			characters[i] = rune(value[i])
		}
		return string(characters)
	}))
	return string(encoded)
}

// decodeHeader gives no headers for JSON of another shape, which the application wrote.
func decodeHeader(encoded []byte) http.Header {
	var header http.Header
	if json.Unmarshal(encoded, &header) != nil {
		return nil
	}
	return mapValues(header, func(value string) string {
		octets := make([]byte, 0, len(value))
		for _, character := range value {
			octets = append(octets, byte(character))
		}
		return string(octets)
	})
}

func mapValues(header http.Header, convert func(string) string) http.Header {
	converted := make(http.Header, len(header))
	for name, values := range header {
		converted[name] = make([]string, len(values))
		for i, value := range values {
			converted[name][i] = convert(value)
		}
	}
	return converted
}

// Gzipped reports whether the body is compressed with gzip.
func (r Response) Gzipped() bool { return strings.EqualFold(r.Header.Get("Content-Encoding"), "gzip") }

// document returns the body if it is JSON, for table.effect and for people.
func document(answer Response) *string {
	body := answer.Body
	if answer.Gzipped() {
		packed, err := gzip.NewReader(bytes.NewReader(body))
		if err != nil {
			return nil
		}
		if body, err = io.ReadAll(io.LimitReader(packed, maxDocument)); err != nil {
			return nil
		}
	}
	if !json.Valid(body) || !utf8.Valid(body) {
		return nil
	}
	return new(string(body))
}

// evidence is an answer in the form of a row.
func evidence(answer Response) []byte {
	row, _ := json.Marshal(struct { // The headers are valid JSON.
		Status  int             `json:"status_code"`
		Headers json.RawMessage `json:"response_headers"`
		Body    string          `json:"response_body"`
	}{answer.Status, json.RawMessage(encodeHeader(answer.Header)), `\x` + hex.EncodeToString(answer.Body)})
	return row
}

package admin

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/idemesh/idemesh/internal/problem"
)

// MaxBody bounds a request's body, in bytes.
const MaxBody = 16 << 10

// Serve answers with the JSON of what answer returns, or with its error as a problem.
func Serve[T any](answer func(*http.Request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		value, err := answer(r)
		if err != nil {
			problem.Write(w, problem.From(err))
			return
		}
		WriteJSON(w, value)
	}
}

// WriteJSON answers 200 with value.
func WriteJSON[T any](w http.ResponseWriter, value T) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	_ = json.NewEncoder(w).Encode(value) // A client that has gone needs no answer.
}

// ReadJSON reads a body that is one T, as any editor may have saved it. It
// refuses unknown members: a misspelt "ttl" must not mean "for ever".
func ReadJSON[T any](r *http.Request) (T, error) { return ReadJSONUpTo[T](r, MaxBody) }

// ReadJSONUpTo is ReadJSON with another limit.
func ReadJSONUpTo[T any](r *http.Request, limit int64) (T, error) {
	var value T
	text, err := io.ReadAll(http.MaxBytesReader(nil, r.Body, limit))
	if err == nil {
		text, _, err = transform.Bytes(unicode.BOMOverride(transform.Nop), text)
	}
	if err == nil {
		err = decodeStrictly(text, &value)
	}
	if err != nil {
		return value, problem.FromBodyError(err)
	}
	return value, nil
}

func decodeStrictly[T any](text []byte, value *T) error {
	if !utf8.Valid(text) || bytes.IndexByte(text, 0) >= 0 {
		return errors.New("it is not UTF-8")
	}
	if !bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")) {
		return errors.New("it must be a JSON object")
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(value); err != nil {
		return err
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return errors.New("there is more after the JSON object")
	}
	return nil
}

package requestkey

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/idemesh/idemesh/internal/problem"
	"github.com/idemesh/idemesh/internal/request/fingerprint"
)

// keyInBody returns "" for a body without a key. One that cannot be read is
// refused: the application may well read it, and would then run it unchecked.
func (k *Reader) keyInBody(header http.Header, body []byte) (string, *problem.Problem) {
	encoding, body, refusal := fingerprint.Unpack(header.Get("Content-Encoding"), body, k.MaxBody)
	var values []string
	switch {
	case refusal != nil || len(body) == 0:
	case encoding != "":
		refusal = unreadable("plain or valid gzip")
	case k.Key.JSON != "":
		values, refusal = jsonValues(body, k.Key.JSON)
	default:
		values, refusal = formValues(body, header.Get("Content-Type"), k.Key.Form)
	}
	name := cmp.Or(k.Key.JSON, k.Key.Form)
	switch {
	case refusal != nil:
		return "", refusal
	case len(values) == 0 && k.Required:
		return "", problem.New(http.StatusBadRequest, "missing-key", "This request needs %s in its body.", name)
	case len(values) == 0:
		return "", nil
	case len(values) > 1:
		return "", problem.New(http.StatusBadRequest, "bad-key", "The body has %s more than once: send it once.", name)
	}
	if err := checkText(values[0]); err != nil {
		return "", problem.New(http.StatusBadRequest, "bad-key", "The body's %s %v.", name, err)
	}
	return values[0], nil
}

func unreadable(wanted string) *problem.Problem {
	return problem.New(http.StatusBadRequest, "bad-body", "This route's key is in the body, which must be %s. Nothing ran.", wanted)
}

// jsonValues returns the strings and numbers at a path. A number keeps its digits, and null is no value.
func jsonValues(body []byte, path string) (values []string, refusal *problem.Problem) {
	if body, refusal = fingerprint.ValidJSON(body); body == nil {
		return nil, cmp.Or(refusal, unreadable("valid JSON"))
	}
	found := []json.RawMessage{body}
	for name := range strings.SplitSeq(path, ".") {
		// Parsers differ on which of two members counts, wherever on the path they are.
		if found = children(found[0], name); len(found) != 1 {
			return make([]string, len(found)), nil
		}
	}
	var text string
	switch raw := found[0]; {
	case string(raw) == "null":
		return nil, nil
	case raw[0] == '-' || '0' <= raw[0] && raw[0] <= '9':
		return []string{string(raw)}, nil
	// Unmarshal mends broken characters, which would make two keys one.
	case json.Unmarshal(raw, &text) != nil || strings.ContainsRune(text, utf8.RuneError):
		return nil, problem.New(http.StatusBadRequest, "bad-key", "The body's %s must be a number, or a string of valid characters.", path)
	}
	return []string{text}, nil
}

// children returns an object's members of that name, up to two, or an array's element of that index.
func children(valid json.RawMessage, name string) (found []json.RawMessage) {
	decoder := json.NewDecoder(bytes.NewReader(valid))
	opening, _ := decoder.Token() // Valid JSON cannot fail, here or below.
	if _, opens := opening.(json.Delim); !opens {
		return nil
	}
	var value json.RawMessage
	for i := 0; decoder.More() && len(found) < 2; i++ {
		var label json.Token = strconv.Itoa(i)
		if opening == json.Delim('{') {
			label, _ = decoder.Token()
		}
		_ = decoder.Decode(&value)
		if label == name {
			found = append(found, bytes.Clone(value))
		}
	}
	return found
}

// formValues returns the fields of that name in a URL-encoded or multipart form.
func formValues(body []byte, contentType, name string) (values []string, refusal *problem.Problem) {
	switch essence, parameters, _ := mime.ParseMediaType(contentType); essence {
	case "multipart/form-data":
		return partValues(multipart.NewReader(bytes.NewReader(body), parameters["boundary"]), name)
	case "application/x-www-form-urlencoded":
	default:
		return nil, unreadable("a form, with the Content-Type application/x-www-form-urlencoded or multipart/form-data")
	}
	// Another field may be malformed, which is for the application to judge.
	for pair := range strings.SplitSeq(strings.TrimRight(strings.TrimPrefix(string(body), "\ufeff"), "\r\n"), "&") {
		field, value, _ := strings.Cut(pair, "=")
		if field, _ = url.QueryUnescape(field); field == name {
			value, err := url.QueryUnescape(value)
			if err != nil {
				return nil, unreadable("a form with valid escapes")
			}
			values = append(values, value)
		}
	}
	return values, nil
}

func partValues(parts *multipart.Reader, name string) (values []string, refusal *problem.Problem) {
	for range fingerprint.MaxParts + 1 {
		part, err := parts.NextPart()
		if err == io.EOF { //nolint:errorlint // A wrapped EOF means that the body is cut short.
			return values, nil
		}
		if err == nil && part.FormName() == name {
			var value []byte
			value, err = io.ReadAll(part)
			values = append(values, string(value))
		}
		if errors.Is(err, multipart.ErrMessageTooLarge) {
			break
		} else if err != nil {
			return nil, unreadable("a whole multipart form")
		}
	}
	return nil, fingerprint.ErrTooManyParts
}

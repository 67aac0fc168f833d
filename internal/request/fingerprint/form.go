package fingerprint

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"mime"
	"mime/multipart"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/idemesh/idemesh/internal/problem"
)

// ErrTooManyParts refuses a multipart body past the limits.
var ErrTooManyParts = problem.New(http.StatusBadRequest, "too-many-parts", "The multipart body has more than %d parts, or a part has too many headers.", MaxParts)

// field is one of a form's, spelled so that it holds no "&".
type field struct{ name, spelling string }

// join sorts fields by name. Those of one name keep their order, and so do
// those of one list, such as items[][id] and items[][count].
func join(fields []field) []byte {
	slices.SortStableFunc(fields, func(a, b field) int {
		first, _, _ := strings.Cut(a.name, "[]")
		second, _, _ := strings.Cut(b.name, "[]")
		return strings.Compare(first, second)
	})
	joined := []byte{}
	for i, f := range fields {
		if i > 0 {
			joined = append(joined, '&')
		}
		joined = append(joined, f.spelling...)
	}
	return joined
}

// canonicalForm spells a query or a form in one way. One that is malformed stays as it is.
func canonicalForm(form string) []byte {
	var fields []field
	for pair := range strings.FieldsFuncSeq(form, func(r rune) bool { return r == '&' }) {
		name, value, hasValue := strings.Cut(pair, "=")
		name, badName := url.QueryUnescape(name)
		value, badValue := url.QueryUnescape(value)
		// Some servers take a semicolon for a separator.
		if badName != nil || badValue != nil || strings.Contains(pair, ";") {
			return []byte(form)
		}
		f := field{name, url.QueryEscape(name)}
		if hasValue {
			f.spelling += "=" + url.QueryEscape(value)
		}
		fields = append(fields, f)
	}
	return join(fields)
}

// canonicalParts lists the digests of a multipart body's parts, or returns nil if it is malformed.
func canonicalParts(body []byte, boundary string) ([]byte, *problem.Problem) {
	// The reader does not always notice a body that is cut short.
	if !bytes.HasSuffix(bytes.TrimRight(body, " \t\r\n"), []byte("\n--"+boundary+"--")) {
		return nil, nil
	}
	var fields []field
	parts := multipart.NewReader(bytes.NewReader(body), boundary)
	for {
		part, err := parts.NextRawPart()
		switch {
		case err == io.EOF && len(fields) > 0: //nolint:errorlint // A wrapped EOF means that the body is cut short.
			return join(fields), nil
		case len(fields) == MaxParts || errors.Is(err, multipart.ErrMessageTooLarge):
			return nil, ErrTooManyParts
		case err != nil:
			return nil, nil
		}
		content, err := io.ReadAll(part)
		if err != nil {
			return nil, nil
		}
		fields = append(fields, field{part.FormName(), Of(append(partHeaders(part), content)...)})
	}
}

func partHeaders(part *multipart.Part) (lines [][]byte) {
	for _, name := range slices.Sorted(maps.Keys(part.Header)) {
		for _, value := range part.Header[name] {
			if name == "Content-Disposition" || name == "Content-Type" {
				if essence, parameters, err := mime.ParseMediaType(value); err == nil {
					value = mime.FormatMediaType(essence, parameters)
				}
			}
			lines = append(lines, []byte(name+":"+value))
		}
	}
	return lines
}

package requestkey

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/dunglas/httpsfv"
)

// maxLength bounds a key and a tenant, in characters.
const maxLength = 255

// parseHeader reads one value of the key header: a quoted string as the IETF
// Idempotency-Key draft prescribes, or the bare text that most clients send.
// Both spellings give the same key.
func parseHeader(value string) (string, error) {
	key := strings.Trim(value, " \t")
	switch {
	case strings.HasPrefix(key, `"`):
		var err error
		if key, err = unquote(key); err != nil {
			return "", err
		}
	case strings.Contains(key, ","):
		// A proxy may have joined two headers.
		return "", errors.New("holds a comma: send one key, in double quotes if the comma is part of it")
	}
	return key, checkText(key)
}

// unquote reads a String of RFC 8941, section 4.2.5, and ignores its parameters.
func unquote(quoted string) (string, error) {
	var text strings.Builder
	for i := 1; i < len(quoted); i++ {
		c := quoted[i]
		switch c {
		case '"':
			// The library would refuse a key that is not ASCII, so it gets only what follows.
			if _, err := httpsfv.UnmarshalItem([]string{`""` + quoted[i+1:]}); err != nil {
				return "", errors.New("has text after its closing quote that is not a parameter such as ;v=1: send one key")
			}
			return text.String(), nil
		case '\\':
			i++
			if i == len(quoted) || quoted[i] != '"' && quoted[i] != '\\' {
				return "", errors.New(`has a backslash that escapes neither " nor \`)
			}
			c = quoted[i]
		}
		text.WriteByte(c)
	}
	return "", errors.New("has no closing quote")
}

func checkText(text string) error {
	switch {
	case text == "":
		return errors.New("is empty")
	case utf8.RuneCountInString(text) > maxLength:
		return fmt.Errorf("is longer than %d characters", maxLength)
	case !utf8.ValidString(text):
		return errors.New("is not UTF-8")
	case strings.ContainsFunc(text, unicode.IsControl):
		return errors.New("holds a control character")
	}
	return nil
}

package fingerprint

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"

	"github.com/idemesh/idemesh/internal/problem"
)

// canonicalJSON sorts members, drops whitespace and spells each string in one
// way. Numbers keep their digits. It returns nil if text is not JSON.
// encoding/json will not do: it merges repeated members and broken surrogates.
func canonicalJSON(text []byte) ([]byte, *problem.Problem) {
	text, refusal := ValidJSON(text)
	if text == nil {
		return nil, refusal
	}
	c := canonicalizer{in: text, out: make([]byte, 0, len(text))}
	c.value()
	return c.out, nil
}

// ValidJSON returns a body as UTF-8, or nil if it is not JSON.
func ValidJSON(text []byte) ([]byte, *problem.Problem) {
	text = withoutByteOrderMark(text)
	if tooDeep(text) {
		return nil, problem.New(http.StatusBadRequest, "body-too-deep", "The JSON body is nested more than %d levels deep.", maxDepth)
	}
	if !json.Valid(text) {
		return nil, nil
	}
	return text, nil
}

// withoutByteOrderMark returns as UTF-8 a text that declares its encoding.
func withoutByteOrderMark(text []byte) []byte {
	order := unicode.LittleEndian
	if bytes.HasPrefix(text, []byte{0xfe, 0xff}) {
		order = unicode.BigEndian
	} else if !bytes.HasPrefix(text, []byte{0xff, 0xfe}) {
		return bytes.TrimPrefix(text, []byte("\ufeff"))
	}
	// Neither direction fails. The decoder mends broken characters, which would make two requests one.
	encoding := unicode.UTF16(order, unicode.UseBOM)
	plain, _ := encoding.NewDecoder().Bytes(text)
	if again, _ := encoding.NewEncoder().Bytes(plain); !bytes.Equal(again, text) {
		return text
	}
	return plain
}

func tooDeep(text []byte) bool {
	depth, quoted := 0, false
	for i := 0; i < len(text) && depth <= maxDepth; i++ {
		switch c := text[i]; {
		case c == '"':
			quoted = !quoted
		case quoted:
			if c == '\\' {
				i++
			}
		case c == '{' || c == '[':
			depth++
		case c == '}' || c == ']':
			depth--
		}
	}
	return depth > maxDepth
}

// canonicalizer moves valid JSON from in to out.
type canonicalizer struct{ in, out, scratch []byte }

// peek skips to the next value or bracket. The input is valid, so separators say nothing.
func (c *canonicalizer) peek() byte {
	c.in = bytes.TrimLeft(c.in, " \t\r\n,:")
	return c.in[0]
}

func (c *canonicalizer) move(n int) { c.out, c.in = append(c.out, c.in[:n]...), c.in[n:] }

func (c *canonicalizer) value() {
	switch c.peek() {
	case '{':
		c.object()
	case '[':
		c.array()
	case '"':
		c.text()
	default:
		end := bytes.IndexAny(c.in, " \t\r\n,]}")
		if end < 0 {
			end = len(c.in)
		}
		c.move(end)
	}
}

func (c *canonicalizer) array() {
	c.move(1)
	for first := true; c.peek() != ']'; first = false {
		if !first {
			c.out = append(c.out, ',')
		}
		c.value()
	}
	c.move(1)
}

func (c *canonicalizer) object() {
	type member struct{ start, colon, end int }
	var members []member
	c.move(1)
	start := len(c.out)
	for c.peek() != '}' {
		m := member{start: len(c.out)}
		c.text()
		m.colon, c.out = len(c.out), append(c.out, ':')
		c.value()
		m.end = len(c.out)
		members = append(members, m)
	}
	// Repeated names keep their order, which decides what a parser makes of them.
	slices.SortStableFunc(members, func(a, b member) int { return bytes.Compare(c.out[a.start:a.colon], c.out[b.start:b.colon]) })
	c.scratch = c.scratch[:0]
	for i, m := range members {
		if i > 0 {
			c.scratch = append(c.scratch, ',')
		}
		c.scratch = append(c.scratch, c.out[m.start:m.end]...)
	}
	c.out = append(c.out[:start], c.scratch...)
	c.move(1)
}

func (c *canonicalizer) text() {
	c.move(1)
	for {
		c.move(bytes.IndexAny(c.in, `"\`))
		if c.in[0] == '"' {
			c.move(1)
			return
		}
		switch r := c.unescape(); {
		case r == '"' || r == '\\':
			c.out = append(c.out, '\\', byte(r))
		case r < ' ' || utf16.IsSurrogate(r):
			c.out = fmt.Appendf(c.out, `\u%04x`, r)
		default:
			c.out = utf8.AppendRune(c.out, r)
		}
	}
}

// unescape consumes one escape, or the two of a surrogate pair.
func (c *canonicalizer) unescape() rune {
	const letters, meanings = `"\/bfnrt`, "\"\\/\b\f\n\r\t"
	if i := bytes.IndexByte([]byte(letters), c.in[1]); i >= 0 {
		c.in = c.in[2:]
		return rune(meanings[i])
	}
	r := codeUnit(c.in)
	if c.in = c.in[6:]; bytes.HasPrefix(c.in, []byte(`\u`)) {
		if pair := utf16.DecodeRune(r, codeUnit(c.in)); pair != utf8.RuneError {
			r, c.in = pair, c.in[6:]
		}
	}
	return r
}

func codeUnit(escape []byte) rune {
	unit, _ := strconv.ParseUint(string(escape[2:6]), 16, 16) // The input is valid.
	return rune(unit)
}

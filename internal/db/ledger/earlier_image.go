package ledger

import (
	"errors"
)

// parseImage splits a record literal into its values; nil is NULL.
func parseImage(image []byte) ([][]byte, error) {
	if len(image) < 2 || image[0] != '(' || image[len(image)-1] != ')' {
		return nil, errors.New("a stored row is not a record")
	}
	body := image[1 : len(image)-1]
	var values [][]byte
	// The values lie one after another in text. The open one is NULL unless it has text or quotes.
	text, start, null, quoted := make([]byte, 0, len(body)), 0, true, false
	finish := func() {
		value := text[start:len(text):len(text)]
		if null && len(value) == 0 {
			value = nil
		}
		values, start, null = append(values, value), len(text), true
	}
	for i := 0; i < len(body); i++ {
		b := body[i]
		escape := b == '\\' || quoted && b == '"' && i+1 < len(body) && body[i+1] == '"'
		switch {
		case escape && i+1 == len(body):
			return nil, errors.New("a stored row ends inside an escape")
		case escape:
			i++
			text = append(text, body[i])
		case b == '"':
			quoted, null = !quoted, false
		case b == ',' && !quoted:
			finish()
		default:
			text = append(text, b)
		}
	}
	if quoted {
		return nil, errors.New("a stored row ends inside a quoted value")
	}
	finish()
	return values, nil
}

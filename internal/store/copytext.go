package store

import "bytes"

// copyText reads a set as the text format of COPY. It encodes rows as they are
// asked for, so the server inserts the first while the last are still to come.
type copyText struct {
	set     *rowSet
	next    int
	encoded bytes.Buffer
}

func (c *copyText) Read(into []byte) (int, error) {
	for ; c.encoded.Len() < len(into) && c.next < len(c.set.rows); c.next++ {
		c.encoded.Write(appendCopyLine(c.encoded.AvailableBuffer(), c.set.values(c.next)))
	}
	return c.encoded.Read(into)
}

var copyEscapes = [256]byte{'\\': '\\', '\t': 't', '\n': 'n', '\r': 'r'}

func appendCopyLine(line []byte, values [][]byte) []byte {
	for _, value := range values {
		if value == nil {
			line = append(line, `\N`...)
		}
		plain := 0
		for i, b := range value {
			if escape := copyEscapes[b]; escape != 0 {
				line, plain = append(append(line, value[plain:i]...), '\\', escape), i+1
			}
		}
		line = append(append(line, value[plain:]...), '\t')
	}
	line[len(line)-1] = '\n'
	return line
}

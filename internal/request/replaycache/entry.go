package replaycache

import (
	"bytes"
	"encoding/gob"

	"github.com/idemesh/idemesh/internal/db/claim"
)

// entry uses gob because JSON would mend header values that are not UTF-8.
type entry struct {
	Row claim.Row
	// HasBody tells an empty body from none, which gob does not.
	HasBody bool
}

func encode(row *claim.Row) []byte {
	var out bytes.Buffer
	_ = gob.NewEncoder(&out).Encode(entry{*row, row.Response.Body != nil}) // Plain data always encodes.
	return out.Bytes()
}

// decode returns nil for what encode did not write.
func decode(encoded []byte) *claim.Row {
	var e entry
	if gob.NewDecoder(bytes.NewReader(encoded)).Decode(&e) != nil {
		return nil
	}
	if e.HasBody && e.Row.Response.Body == nil {
		e.Row.Response.Body = []byte{}
	}
	return &e.Row
}

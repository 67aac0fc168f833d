package replaycache

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"encoding/gob"

	"github.com/idemesh/idemesh/internal/db/claim"
	"github.com/idemesh/idemesh/internal/mesh/peer"
)

// entry uses gob because JSON would mend header values that are not UTF-8.
type entry struct {
	Row claim.Row
	// HasBody tells an empty body from none, which gob does not.
	HasBody bool
}

// newCipher returns what encrypts entries, so that no answer can be read or planted in Redis.
func newCipher(secret string) (cipher.AEAD, error) {
	block, err := aes.NewCipher(peer.DeriveKeys([]string{secret}, "replay cache")[0])
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}

func (c *Cache) encode(row *claim.Row) []byte {
	var out bytes.Buffer
	_ = gob.NewEncoder(&out).Encode(entry{*row, row.Response.Body != nil}) // Plain data always encodes.
	return c.cipher.Seal(nil, nil, out.Bytes(), nil)
}

// decode returns nil for what encode did not write, or wrote under another secret.
func (c *Cache) decode(encoded []byte) *claim.Row {
	var e entry
	plain, err := c.cipher.Open(nil, nil, encoded, nil)
	if err != nil || gob.NewDecoder(bytes.NewReader(plain)).Decode(&e) != nil {
		return nil
	}
	if e.HasBody && e.Row.Response.Body == nil {
		e.Row.Response.Body = []byte{}
	}
	return &e.Row
}

package merge

import (
	"bytes"
	"context"
	"encoding/hex"
	"encoding/json"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// Hidden versions are text, so they cannot take what the database's encoding
// cannot. Such versions wait as bytes in idemesh.revisits, and each revisit of
// their key merges them again, until a later version makes them obsolete.

const encodingCause = "this database's encoding cannot hold its text; see `idemesh doctor`"

func keepAsBytes(e entry) statement {
	encoded, _ := json.Marshal(e.incoming) // Strings, bytes and numbers always marshal.
	return statement{args: [][]byte{[]byte(e.key.Literal()), hex.AppendEncode(nil, encoded)}, sql: `
		INSERT INTO idemesh.revisits (key_parts, versions) SELECT $1::text::text[], decode($2::text, 'hex')
		WHERE NOT EXISTS (SELECT FROM idemesh.revisits WHERE key_parts = $1::text::text[] AND versions = decode($2::text, 'hex'))`}
}

// readKeptBytes returns the statement that fills the map with what keepAsBytes kept for the keys.
func readKeptBytes(keys []keytable.Key, kept map[keytable.Key][]crdt.Version) statement {
	var wanted tuples
	for _, key := range keys {
		wanted.text(key.Literal())
		wanted.end()
	}
	return statement{args: wanted.args(), sql: `
		SELECT k.n, encode(r.versions, 'hex') FROM unnest($1::text[]) WITH ORDINALITY k (parts, n),
		LATERAL (SELECT versions FROM idemesh.revisits WHERE key_parts = k.parts::text[] AND versions IS NOT NULL OFFSET 0) r`,
		row: func(values [][]byte) error {
			var versions []crdt.Version
			err := json.NewDecoder(hex.NewDecoder(bytes.NewReader(values[1]))).Decode(&versions)
			key := keys[number(values[0])-1]
			kept[key] = append(kept[key], versions...)
			return err
		}}
}

// reportUnstorableKey counts a key as set aside, under an escaped spelling, until
// it expires. Nothing need be kept: no request here can have that key.
func (s *Store) reportUnstorableKey(ctx context.Context, conn *pgx.Conn, e entry) error {
	parts, expiry := e.key.Parts(), int64(1)
	for i, part := range parts {
		parts[i] = strings.Trim(strconv.QuoteToASCII(part), `"`)
	}
	for _, v := range e.incoming {
		expiry = max(expiry, v.Expiry)
	}
	return inTurn(ctx, conn, statement{
		sql: `WITH gone AS (DELETE FROM idemesh.revisits WHERE key_parts = $1::text::text[] AND error = $3::text AND due IS NULL RETURNING since)
			INSERT INTO idemesh.revisits (key_parts, forget, error, since)
			SELECT $1::text::text[], $2::text::bigint, $3::text, coalesce(min(since), ` + keytable.NowSQL + `) FROM gone
			RETURNING NOT EXISTS (SELECT FROM gone)`,
		args: [][]byte{[]byte(keytable.NewKey(parts...).Literal()), strconv.AppendInt(nil, expiry, 10), []byte(encodingCause)},
		row:  s.logIfNew(e.key, encodingCause),
	})
}

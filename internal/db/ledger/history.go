package ledger

import (
	"context"
	_ "embed"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// Position is a point in the order in which a ledger gained its versions. The zero value is before all of them.
type Position struct {
	// Epoch names a writer. After a restore, the same Seq is another point.
	Epoch string `json:"epoch"`
	Seq   int64  `json:"seq"`
	// AsOf is a [Page]'s, if the reader has yet to get the pages that follow. The position holds only in a history that has come as far.
	AsOf int64 `json:"as_of,omitempty"`
}

// Head is how far the ledger has come.
type Head struct {
	Position
	// Durable is the highest Seq that outlasts a crash. The versions after it are all from peers.
	Durable int64 `json:"-"`
	// The ledger holds every write before the mark Passed, and the time Clock. Both are 0 while a gap is open.
	Passed crdt.Place `json:"passed"`
	Clock  int64      `json:"clock"`
	// Horizon is idemesh.own_horizon().
	Horizon int64 `json:"horizon"`
	// Blind is as BlindSQL was when Horizon was read.
	Blind int64 `json:"blind"`
}

// BlindSQL is the last time at which a write in this region can have left no record, after a lost slot or a restore. It is 0 if there is none.
const BlindSQL = "greatest((SELECT max(gap_until) FROM idemesh.tables WHERE gap_from <> gap_until), (SELECT restored_at FROM idemesh.region))"

// Head returns the ledger's head.
func (w *Writer) Head() Head {
	head := Head{Position: Position{Epoch: w.at.writer.String(), Seq: w.at.seq}, Durable: w.durableSeq}
	if !w.served.hasGap() && !w.at.hasGap() {
		head.Passed, head.Clock, head.Horizon, head.Blind = w.served.Passed, w.served.Clock, w.ownHorizon, w.blind
	}
	return head
}

// Knows reports whether a position is in the ledger's history.
func Knows(ctx context.Context, conn keytable.Querier, p Position) (known bool, err error) {
	err = conn.QueryRow(ctx, `SELECT EXISTS (SELECT FROM (SELECT writer, seq FROM idemesh.capture UNION ALL TABLE idemesh.epochs) e
		WHERE writer::text = $1 AND seq >= $2)`, p.Epoch, max(p.Seq, p.AsOf)).Scan(&known)
	return known || p == Position{}, err
}

// Page is the keys that gained a version in some stretch of a ledger's history, with all that it holds of them now.
type Page struct {
	Keys []Encoded
	// Last is where the stretch ends. More is set unless that was the end of the history.
	Last int64
	More bool
	// AsOf is where the history ended. If that end is lost, keys that had left the stretch are back in it.
	AsOf int64
}

// Encoded is a key with an entry that [DecodeVersions] reads.
type Encoded struct {
	Key   keytable.Key
	Entry []byte
}

//go:embed read_after.sql
var readAfterSQL string

// ReadAfter returns a batch of the keys that have gained a version after seq. A key that gains
// another meanwhile moves to the end, so nothing is known to be whole until a page has no More.
func ReadAfter(ctx context.Context, conn keytable.Querier, seq int64) (Page, error) {
	page := Page{Last: seq}
	var key, data []byte
	rows, _ := conn.Query(ctx, readAfterSQL, pgx.StrictNamedArgs{"seq": seq, "count": batchKeys, "bytes": batchBytes})
	tag, err := pgx.ForEachRow(rows, []any{&seq, &key, &data, &page.AsOf}, func() error {
		page.More = data == nil
		if !page.More {
			page.Keys, page.Last = append(page.Keys, Encoded{keytable.Key(key), data}), seq
		}
		return nil
	})
	if err != nil {
		return Page{}, fmt.Errorf("read the ledger: %w", err)
	}
	page.More = page.More || tag.RowsAffected() == batchKeys
	return page, nil
}

// EncodeVersions writes versions as an entry that holds nothing else.
func EncodeVersions(key keytable.Key, versions []crdt.Version) []byte {
	var e crdt.Entry
	for _, v := range versions {
		e.Versions = append(e.Versions, &crdt.Known{Version: v})
	}
	return encodeEntry(key, &e)
}

// DecodeVersions returns an entry's versions. Their rows point into data.
func DecodeVersions(key keytable.Key, data []byte) ([]crdt.Version, error) {
	e, err := decodeEntry(key, data)
	if err != nil {
		return nil, err
	}
	return e.All(), nil
}

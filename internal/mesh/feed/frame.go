package feed

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
)

// format numbers the conventions of the feed. Both ends must have the same.
const format = 3

// The calls between agents.
const (
	feedCall   = "feed"
	markerCall = "feed/marker"
)

// request asks for a feed.
type request struct {
	Format  int              `json:"format"`
	Mapping keytable.Mapping `json:"mapping"`
	After   ledger.Position  `json:"after"`
	// All asks for the versions of every region, not only the sender's.
	All bool `json:"all"`
}

// header is all of a frame but its keys.
type header struct {
	// Head is where the sender's ledger has been sent to. Its Passed and Clock are 0 until that is its end.
	Head ledger.Head `json:"head"`
	// Heard is the receiver's clock up to which the sender has merged its feed, durably.
	Heard int64 `json:"heard"`
}

// A frame is a list of parts, each behind its length: the header as JSON, and then each key and its versions.
func appendPart(frame, part []byte) []byte {
	return append(binary.AppendUvarint(frame, uint64(len(part))), part...)
}

func appendKey(keys []byte, in ledger.Incoming) []byte {
	return appendPart(appendPart(keys, []byte(in.Key)), ledger.EncodeVersions(in.Versions))
}

func encodeFrame(h header, keys []byte) []byte {
	text, _ := json.Marshal(h) // Strings and numbers always marshal.
	return append(appendPart(nil, text), keys...)
}

var errMalformed = errors.New("the feed holds a malformed frame; run the same release of idemesh in both regions")

func decodeFrame(frame []byte, table *keytable.Table) (h header, keys []ledger.Incoming, err error) {
	var parts [][]byte
	for rest := bytes.NewBuffer(frame); rest.Len() > 0; {
		size, err := binary.ReadUvarint(rest)
		if err != nil || size > uint64(rest.Len()) {
			return h, nil, errMalformed
		}
		parts = append(parts, rest.Next(int(size)))
	}
	if len(parts)%2 == 0 || json.Unmarshal(parts[0], &h) != nil {
		return h, nil, errMalformed
	}
	for pair := range slices.Chunk(parts[1:], 2) {
		in := ledger.Incoming{Key: keytable.Key(pair[0])}
		if in.Versions, err = ledger.DecodeVersions(pair[1]); err != nil {
			return h, nil, errMalformed
		}
		for _, v := range in.Versions {
			if err := table.CheckRow(in.Key, v.Row); err != nil || v.State > crdt.Completed {
				return h, nil, errors.Join(errMalformed, err)
			}
			// Stored here, such a row would get the column's default.
			if err := table.CheckColumns(v.Row.Columns); err != nil && !v.Replay {
				return h, nil, fmt.Errorf("in a peer's row %w", err)
			}
		}
		keys = append(keys, in)
	}
	return h, keys, nil
}

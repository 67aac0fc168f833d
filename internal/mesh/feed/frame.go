package feed

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"slices"

	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
)

// The calls between agents.
const (
	feedCall      = "feed"
	greetCall     = "feed/greet"
	markerCall    = "feed/marker"
	conflictsCall = "feed/conflicts"
)

// request asks for a feed.
type request struct {
	After ledger.Position `json:"after"`
	// All asks for the versions of every region, not only the sender's.
	All bool `json:"all"`
}

// header opens a frame.
type header struct {
	ledger.Head
	// Tables has each of the sender's by its label, with renames that are no older than the frame's rows.
	Tables map[string]keytable.Renames `json:"tables"`
}

// A frame is a list of parts, each behind its length: a header as JSON, and then each key and its versions.
// The head is where the sender's ledger has been sent to. It has only a position until that is the end.
func appendPart(frame, part []byte) []byte {
	return append(binary.AppendUvarint(frame, uint64(len(part))), part...)
}

func appendKey(keys []byte, key keytable.Key, entry []byte) []byte {
	return appendPart(appendPart(keys, []byte(key)), entry)
}

func encodeFrame(h header, keys []byte) []byte {
	text, _ := json.Marshal(h) // Strings and numbers always marshal.
	return append(appendPart(nil, text), keys...)
}

var errMalformed = errors.New("the feed holds a malformed frame; run the same release of idemesh in both regions")

func decodeFrame(frame []byte) (h header, keys []ledger.Incoming, err error) {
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
		if in.Versions, err = ledger.DecodeVersions(in.Key, pair[1]); err != nil {
			return h, nil, errMalformed
		}
		keys = append(keys, in)
	}
	return h, keys, nil
}

package slot

import (
	"encoding/binary"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgproto3"
)

var postgresEpoch = time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)

// Status is a standby status update. The library's own cannot leave the flushed position out.
func Status(written, flushed pglogrepl.LSN, wantReply bool) *pgproto3.CopyData {
	data, _ := binary.Append([]byte{pglogrepl.StandbyStatusUpdateByteID}, binary.BigEndian, struct { // It has a fixed size, so it always encodes.
		Written, Flushed, Applied pglogrepl.LSN
		Clock                     int64
		WantReply                 bool
	}{written, flushed, 0, time.Since(postgresEpoch).Microseconds(), wantReply})
	return &pgproto3.CopyData{Data: data}
}

package merge

import (
	"context"
	"encoding/binary"
	"sync"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

var copyBuffers = sync.Pool{New: func() any { return new([]byte) }}

// encodeCopy returns the messages of a COPY, for one call of copyIn.
func encodeCopy(sql string, rows *rowSet) *[]byte {
	buffer := copyBuffers.Get().(*[]byte)
	wire, _ := (&pgproto3.Query{String: sql}).Encode((*buffer)[:0]) // It fails only past a gigabyte.
	// The rows are written in place. pgproto3.CopyData would copy them once more.
	lengthAt := len(wire) + 1
	wire = append(wire, 'd', 0, 0, 0, 0)
	for i := range rows.rows {
		wire = appendCopyLine(wire, rows.values(i))
	}
	binary.BigEndian.PutUint32(wire[lengthAt:], uint32(len(wire)-lengthAt))
	*buffer, _ = new(pgproto3.CopyDone).Encode(wire)
	return buffer
}

// copyIn runs a COPY with all of its rows in one message. The driver would send
// them in parts, and no timeout ends a COPY that waits for the next part: a
// frozen agent would keep the first rows locked.
func copyIn(ctx context.Context, conn *pgconn.PgConn, buffer *[]byte) (tag pgconn.CommandTag, err error) {
	defer copyBuffers.Put(buffer)
	stop := context.AfterFunc(ctx, func() { _ = conn.Conn().Close() })
	_, err = conn.Conn().Write(*buffer)
	stop()
	var refusal error
	for err == nil {
		var message pgproto3.BackendMessage
		message, err = conn.ReceiveMessage(ctx)
		switch m := message.(type) {
		case *pgproto3.CommandComplete:
			tag = pgconn.NewCommandTag(string(m.CommandTag))
		case *pgproto3.ErrorResponse:
			refusal = pgconn.ErrorResponseToPgError(m)
		case *pgproto3.ReadyForQuery:
			return tag, refusal
		}
	}
	// The connection is in the middle of a command. Closing the socket first keeps the driver from waiting on it.
	_ = conn.Conn().Close()
	_ = conn.Close(ctx)
	return tag, err
}

var copyEscapes = [256]byte{'\\': '\\', '\t': 't', '\n': 'n', '\r': 'r'}

// appendCopyLine appends a row in the text format of COPY; nil is NULL.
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

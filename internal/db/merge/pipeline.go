package merge

import (
	"cmp"
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// statement is one command of a pipeline. Its arguments are text or text[] in
// the binary format, and its results are text.
type statement struct {
	sql  string
	args [][]byte
	// copied, if set, makes it a COPY. It comes from encodeCopy.
	copied *[]byte
	// row receives values that are valid only during the call.
	row func(values [][]byte) error
	// tooFew is returned if fewer than rows rows were written.
	rows   int
	tooFew error
	// written, if set, receives that number.
	written *int
}

var binaryFormat = []int16{pgx.BinaryFormatCode}

// send is pipeline for statements of which the first may be a COPY, which needs a round trip of its own.
func send(ctx context.Context, conn *pgx.Conn, statements []statement) error {
	if len(statements) > 0 && statements[0].copied != nil {
		first := statements[0]
		if err := first.check(copyIn(ctx, conn.PgConn(), first.copied)); err != nil {
			return err
		}
		statements = statements[1:]
	}
	if len(statements) == 0 {
		return nil
	}
	return pipeline(ctx, conn, true, statements...)
}

// pipeline sends statements in one round trip. Outside a transaction block they form one transaction.
func pipeline(ctx context.Context, conn *pgx.Conn, prepare bool, statements ...statement) error {
	var batch pgconn.Batch
	for _, s := range statements {
		if !prepare {
			batch.ExecParams(s.sql, s.args, nil, binaryFormat, nil)
			continue
		}
		prepared, err := conn.Prepare(ctx, s.sql, s.sql)
		if err != nil {
			return err
		}
		batch.ExecPrepared(prepared.Name, s.args, binaryFormat, nil)
	}
	results := conn.PgConn().ExecBatch(ctx, &batch)
	for _, s := range statements {
		if !results.NextResult() {
			return cmp.Or(results.Close(), errors.New("the server answered fewer statements than it was sent"))
		}
		if err := s.read(results.ResultReader()); err != nil {
			_ = results.Close() // Drains the rest; the first error is the cause.
			return err
		}
	}
	return results.Close()
}

func (s statement) read(result *pgconn.ResultReader) error {
	for s.row != nil && result.NextRow() {
		if err := s.row(result.Values()); err != nil {
			return err
		}
	}
	return s.check(result.Close())
}

func (s statement) check(tag pgconn.CommandTag, err error) error {
	if s.written != nil {
		*s.written = int(tag.RowsAffected())
	}
	if err == nil && tag.RowsAffected() < int64(s.rows) {
		return s.tooFew
	}
	return err
}

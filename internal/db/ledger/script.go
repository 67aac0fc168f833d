package ledger

import (
	"context"
	"crypto/rand"
	"maps"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// script is statements that go to Postgres in one round trip, with their values and rows as text.
// pgx's own batch asks for rows in binary, and prepares its statements outside any savepoint in it.
type script struct {
	*Writer
	batch pgconn.Batch
	// results has what to do with each statement's result, or nil.
	results []func(*pgconn.ResultReader)
	// preparing has the statements that the batch prepares, if it gets that far.
	preparing preparedNames
	// begun is set once a statement has succeeded.
	begun bool
}

// preparedNames has the name of each statement that a session has prepared.
type preparedNames map[preparedSQL]string

// preparedSQL is a statement, with the signature that its table had.
type preparedSQL struct{ signature, sql string }

// command adds statements that have neither values nor rows.
func (s *script) command(statements ...string) {
	for _, sql := range statements {
		s.batch.ExecParams(sql, nil, nil, nil, nil)
		s.results = append(s.results, nil)
	}
}

// query adds a statement about a table.
func (s *script) query(t *followed, sql string, values [][]byte, read func(*pgconn.ResultReader)) {
	if s.preparing == nil {
		s.preparing = maps.Clone(s.prepared)
	}
	statement := preparedSQL{t.Signature, sql}
	name, known := s.preparing[statement]
	if !known {
		name = "idemesh_" + strings.ToLower(rand.Text())
		s.command("PREPARE " + name + " AS " + sql)
		s.preparing[statement] = name
		s.results[len(s.results)-1] = func(*pgconn.ResultReader) { s.prepared[statement] = name }
	}
	s.batch.ExecPrepared(name, values, nil, nil)
	s.results = append(s.results, read)
}

// run sends the statements that were added since it last ran. Postgres skips those after one that fails.
func (s *script) run(ctx context.Context) error {
	results := s.conn.PgConn().ExecBatch(ctx, &s.batch)
	for i := 0; results.NextResult(); i++ {
		if s.results[i] != nil {
			s.results[i](results.ResultReader())
		}
		_, err := results.ResultReader().Close() // results keeps the error.
		s.begun = s.begun || err == nil
	}
	*s = script{Writer: s.Writer, begun: s.begun}
	return results.Close()
}

// forgetPrepared has each statement prepared anew.
func (w *Writer) forgetPrepared(ctx context.Context) error {
	s := script{Writer: w}
	for name := range maps.Values(w.prepared) {
		s.command("DEALLOCATE " + name)
	}
	clear(w.prepared)
	return s.run(ctx)
}

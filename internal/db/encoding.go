package db

import (
	"context"
	"strings"
	"unicode/utf8"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/keytable"
)

// ExactKeys is the mode for a query that returns keys as text[] and is not worth
// preparing. It has them sent in binary: pgx's parser of array text replaces bytes that are not UTF-8.
const ExactKeys = pgx.QueryExecModeDescribeExec

// IsEncodingError reports whether a database refused text that its encoding cannot hold.
func IsEncodingError(err error) bool {
	code := keytable.SQLState(err)
	return code == pgerrcode.UntranslatableCharacter || code == pgerrcode.CharacterNotInRepertoire
}

// CanHold reports whether the database's encoding can hold a key. It asks the
// server only if it must, so call it outside a transaction.
func CanHold(ctx context.Context, conn *pgx.Conn, key keytable.Key) (bool, error) {
	switch encoding := conn.PgConn().ParameterStatus("server_encoding"); {
	case encoding == "UTF8":
		return utf8.ValidString(string(key)), nil
	case encoding == "SQL_ASCII" || !strings.ContainsFunc(string(key), func(r rune) bool { return r >= utf8.RuneSelf }):
		return true, nil
	}
	_, err := conn.Exec(ctx, "SELECT $1::text", key.Literal())
	if IsEncodingError(err) {
		return false, nil
	}
	return err == nil, err
}

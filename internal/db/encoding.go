package db

import (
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

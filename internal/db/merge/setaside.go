package merge

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/keytable"
)

// ErrSetAside means that a key could not be merged now. Its versions are kept, and it will be tried again.
var ErrSetAside = errors.New("a key could not be merged and was set aside")

// serverFaults are the classes of SQLSTATE that would fail any row alike.
var serverFaults = []string{
	pgerrcode.ConnectionException, pgerrcode.InsufficientResources, pgerrcode.OperatorIntervention,
	pgerrcode.SystemError, pgerrcode.ConfigFileError, pgerrcode.InternalError,
}

// statementFaults would too, unless they come from the application's own code on the table.
var statementFaults = []string{
	pgerrcode.FeatureNotSupported, pgerrcode.InvalidTransactionState, pgerrcode.InvalidCatalogName,
	pgerrcode.InvalidSchemaName, pgerrcode.SyntaxErrorOrAccessRuleViolation,
}

func rowAtFault(err error) bool {
	refusal, ok := errors.AsType[*pgconn.PgError](err)
	switch {
	case !ok:
		return errors.Is(err, errRaced) || errors.Is(err, keytable.ErrBadKey)
	case refusal.Routine == "exec_stmt_raise":
		return true // A trigger may raise any code.
	case keytable.InClass(err, statementFaults...):
		// Where names a function. An undefined object is a setting that only the application's sessions have.
		return refusal.Where != "" && !strings.Contains(refusal.Where, "idemesh.") || refusal.Code == pgerrcode.UndefinedObject
	}
	return !keytable.InClass(err, serverFaults...)
}

// cause describes a failure without its detail, which quotes the row.
func cause(err error) string {
	refusal, ok := errors.AsType[*pgconn.PgError](err)
	switch {
	case !ok:
		return err.Error()
	case refusal.Code == pgerrcode.LockNotAvailable:
		return "a transaction of the application holds the row"
	case db.IsEncodingError(err):
		return encodingCause
	case keytable.InClass(err, pgerrcode.DataException) || typeRefusedValue(err):
		// These messages quote the value.
		message, _, _ := strings.Cut(refusal.Message, `"`)
		return "a value does not fit its column here: " + strings.TrimRight(message, ": ") + " (SQLSTATE " + refusal.Code + ")"
	}
	return refusal.Message + " (SQLSTATE " + refusal.Code + ")"
}

var (
	keepVersions = insertHidden + ` WHERE NOT EXISTS (SELECT FROM idemesh.executions e WHERE e.key_parts = c8::text[]
		AND (e.origin, e.born, e.stamp, e.edit, e.editor, e.flags) = (c0, c1::bigint, c2::bigint, c3::bigint, c4, c7::smallint))`

	// The wait doubles from 0.2 s to 30 s.
	scheduleRetry = `WITH gone AS (DELETE FROM idemesh.revisits WHERE key_parts = $1::text::text[] AND versions IS NULL RETURNING since),
	times AS (SELECT ` + keytable.NowSQL + ` AS now, min(nullif(since, 0)) AS since FROM gone)
	INSERT INTO idemesh.revisits (key_parts, due, blind, error, since)
	SELECT $1::text::text[], now + least(greatest(now - since, 200000), 30000000), now, $2::text, coalesce(since, now) FROM times
	RETURNING since = blind`
)

// setAside keeps a key's new versions among the hidden ones, and leaves the merge to a revisit.
func (s *Store) setAside(ctx context.Context, conn *pgx.Conn, e entry, failure error) error {
	if fits, err := db.CanHold(ctx, conn, e.key); err != nil {
		return err
	} else if !fits {
		return s.reportUnstorableKey(ctx, conn, e)
	}
	var versions tuples
	for i := range e.incoming {
		versions.hidden(e.key, &e.incoming[i])
	}
	why := cause(failure)
	retry := statement{sql: scheduleRetry, args: [][]byte{[]byte(e.key.Literal()), []byte(why)}, row: s.logIfNew(e.key, why)}
	err := inTurn(ctx, conn, append(versions.into(statement{sql: keepVersions}), retry)...)
	if rowAtFault(err) && len(e.incoming) > 0 {
		return inTurn(ctx, conn, keepAsBytes(e), retry)
	}
	return err
}

// typeRefusedValue reports a value that its type refused with a code that is otherwise a statement's
// or the server's, as tsvector and many extensions do. A syntax error in a statement has a position.
func typeRefusedValue(err error) bool {
	refusal, ok := errors.AsType[*pgconn.PgError](err)
	return ok && (refusal.Code == pgerrcode.SyntaxError && refusal.Position == 0 || refusal.Code == pgerrcode.InternalError)
}

// logIfNew reads a statement's answer to whether the key has just been set aside.
func (s *Store) logIfNew(key keytable.Key, why string) func([][]byte) error {
	return func(values [][]byte) error {
		if string(values[0]) == "t" {
			s.logger.Warn("key set aside; it will be retried", "key", key.String(), "cause", why)
		}
		return nil
	}
}

// inTurn commits some statements while no merge runs.
func inTurn(ctx context.Context, conn *pgx.Conn, writes ...statement) (err error) {
	defer rollBackOn(ctx, conn, &err)
	return pipeline(ctx, conn, true, slices.Concat([]statement{begin, markAsMerge, takeTurn}, writes, []statement{commit})...)
}

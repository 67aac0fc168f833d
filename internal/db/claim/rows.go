package claim

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
)

// ErrGone means that the table no longer shows the execution as the caller knew it.
var ErrGone = errors.New("the key's row has been answered, replaced or removed")

// DB is a pool or a transaction.
type DB interface {
	keytable.Querier
	Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error)
}

// Rows is one region's table. On a pool it is safe for concurrent use.
type Rows struct {
	db DB
	// store serves only items and final answers.
	store         *ledger.Store
	label         string
	sql           statements
	keepsDocument bool
}

// New returns the rows of one of the store's tables. It fails as Check does.
func New(db DB, st *ledger.Store, label string) (*Rows, error) {
	t := st.Table(label)
	if err := Check(t); err != nil {
		return nil, err
	}
	rows := newRows(db, t, st.Identity(label))
	rows.store = st
	return rows, nil
}

func newRows(db DB, t *keytable.Table, identity keytable.Identity) *Rows {
	return &Rows{db: db, label: t.Label(), sql: newStatements(t, identity), keepsDocument: builder{Table: t}.keepsDocument()}
}

// On returns the table through other connections.
func (r *Rows) On(db DB) *Rows {
	bound := *r
	bound.db = db
	return &bound
}

// In returns the table as a transaction of the application sees it. Its role
// needs no right to the schema idemesh.
func (r *Rows) In(tx pgx.Tx) *Rows {
	bound := r.On(tx)
	bound.sql.read = r.sql.readPlainly
	return bound
}

// Read returns the key's row, or nil.
func (r *Rows) Read(ctx context.Context, key keytable.Key) (*Row, error) {
	found, _ := r.db.Query(ctx, r.sql.read, key.Parts())
	row, err := pgx.CollectOneRow(found, r.scanRow)
	if errors.Is(err, pgx.ErrNoRows) {
		return nil, nil
	}
	return row, err
}

func (r *Rows) scanRow(source pgx.CollectableRow) (*Row, error) {
	var row Row
	var parts []string
	var header []byte
	var mark string
	err := source.Scan(&parts, &mark, &row.State, &row.Expiry, &row.Fingerprint,
		&row.Response.Status, &header, &row.Response.Body, &row.Doubt, &row.Now, &row.Heard, &row.Version)
	row.Key, row.Mark, row.Response.Header = keytable.KeyIn(r.label, parts...), ParseMark(mark), decodeHeader(header)
	return &row, err
}

// Claim describes a run that is about to start.
type Claim struct {
	Execution
	Fingerprint string
	// TTL is ignored by a table without an expiry column.
	TTL    time.Duration
	IfLost IfLost
}

// Claim inserts a pending row, and reports false if the key has a row already.
// It waits for a transaction that is inserting one.
func (r *Rows) Claim(ctx context.Context, c Claim) (claimed bool, err error) {
	err = r.db.QueryRow(ctx, r.sql.claim, c.args(c.Fingerprint, c.TTL.Microseconds(), string(c.IfLost))...).Scan(&claimed)
	if errors.Is(err, pgx.ErrNoRows) {
		return false, nil
	}
	return claimed, err
}

// Renew starts the execution's lease anew.
func (r *Rows) Renew(ctx context.Context, e Execution) error {
	return gone(r.db.QueryRow(ctx, r.sql.renew, e.args()...).Scan(new(bool)))
}

// Remove deletes a row unless it has been written since it was read.
func (r *Rows) Remove(ctx context.Context, row *Row) error {
	return r.change(ctx, r.sql.remove, row.Key.Parts(), row.Version)
}

// Release deletes the row of an execution that has not answered, and reports whether it was in doubt.
func (r *Rows) Release(ctx context.Context, e Execution) (wasInDoubt bool, err error) {
	err = r.db.QueryRow(ctx, r.sql.release, e.args()...).Scan(&wasInDoubt)
	return wasInDoubt, gone(err)
}

// Save completes or fails the execution, by the status of its answer, and reports whether it was in doubt.
// That ends the claim, so a repeat returns ErrGone.
func (r *Rows) Save(ctx context.Context, e Execution, answer Response) (wasInDoubt bool, err error) {
	err = r.withAnswer(ctx, r.sql.save, e.args(), answer, &wasInDoubt)
	return wasInDoubt, err
}

// withAnswer runs a statement whose last arguments are an answer.
func (r *Rows) withAnswer(ctx context.Context, sql string, args []any, answer Response, returned any) error {
	args = append(args, answer.Status, encodeHeader(answer.Header), answer.Body)
	write := func(db DB, args ...any) error { return gone(db.QueryRow(ctx, sql, args...).Scan(returned)) }
	if !r.keepsDocument {
		return write(r.db, args...)
	}
	if document := document(answer); document != nil {
		err := r.inSavepoint(ctx, func(db DB) error { return write(db, append(args, *document)...) })
		// jsonb refuses some JSON, such as \u0000. A replay needs only the bytes.
		if !keytable.InClass(err, pgerrcode.DataException, pgerrcode.ProgramLimitExceeded) {
			return err
		}
	}
	return write(r.db, append(args, nil)...)
}

// inSavepoint keeps a statement's failure from ending the caller's transaction.
func (r *Rows) inSavepoint(ctx context.Context, do func(DB) error) error {
	if tx, ok := r.db.(pgx.Tx); ok {
		return pgx.BeginFunc(ctx, tx, func(savepoint pgx.Tx) error { return do(savepoint) })
	}
	return do(r.db)
}

func (r *Rows) change(ctx context.Context, sql string, args ...any) error {
	tag, err := r.db.Exec(ctx, sql, args...)
	if err == nil && tag.RowsAffected() == 0 {
		return ErrGone
	}
	return err
}

func (e Execution) args(more ...any) []any {
	return append([]any{e.Key.Stored(), e.Token}, more...)
}

func gone(err error) error {
	if errors.Is(err, pgx.ErrNoRows) {
		return ErrGone
	}
	return err
}

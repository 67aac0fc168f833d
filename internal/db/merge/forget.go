package merge

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// Deletions are keys with a deleted version that has no expiry. The merge rules would keep it for ever.
type Deletions struct {
	Keys []keytable.Key
	// LastID is the last row of idemesh.executions that was looked at.
	LastID int64
	// Time is after each deletion, and after it was stored here.
	Time int64
}

// FindDeletions looks at some rows of idemesh.executions that follow an id.
func (s *Store) FindDeletions(ctx context.Context, after int64) (Deletions, error) {
	d := Deletions{LastID: after}
	var parts []string
	var at int64
	rows, _ := s.pool.Query(ctx, `SELECT id, CASE WHEN expiry = $2 AND flags & $3 <> 0 THEN key_parts END, greatest(edit, `+keytable.NowSQL+`)
		FROM idemesh.executions WHERE id > $1 ORDER BY id LIMIT 50000`, pgx.QueryExecModeExec, after, crdt.Never, keytable.FlagDeleted)
	_, err := pgx.ForEachRow(rows, []any{&d.LastID, &parts, &at}, func() error {
		if parts != nil {
			d.Keys, d.Time = append(d.Keys, keytable.NewKey(parts...)), max(d.Time, at)
		}
		return nil
	})
	return d, err
}

// Forget removes what is hidden of those keys that nothing has happened to since they were found.
// The caller knows that no older version of them can still arrive.
func (s *Store) Forget(ctx context.Context, d Deletions) error {
	return s.pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		for keys := range slices.Chunk(d.Keys, KeysPerRead) {
			if err := s.withShape(ctx, conn.Conn(), func(sh *shape) error { return s.forget(ctx, conn.Conn(), sh, keys, d) }); err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *Store) forget(ctx context.Context, conn *pgx.Conn, sh *shape, keys []keytable.Key, d Deletions) (err error) {
	defer rollBackOn(ctx, conn, &err)
	found, reads, err := sh.lookUp(keys, true)
	if err != nil {
		return err
	}
	p := &plan{shape: sh}
	if err := s.open(ctx, conn, p, reads...); err != nil {
		return err
	}
	for _, held := range found {
		if held.overBy(d) {
			for _, id := range held.hiddenIDs {
				p.hiddenGone.number(id)
				p.hiddenGone.end()
			}
		}
	}
	return s.commit(ctx, conn, p, p.statements(), nil)
}

// overBy reports whether all hidden versions had ended when d was found, and can bear on no verdict to come.
func (s *stored) overBy(d Deletions) bool {
	for i, v := range s.hidden {
		ended := v.Deleted || v.Expiry < d.Time
		if !ended || s.hiddenIDs[i] > d.LastID || s.shown != nil && s.shown.Born <= min(v.Edit, v.Expiry) {
			return false
		}
	}
	return !s.awaitsMerge
}

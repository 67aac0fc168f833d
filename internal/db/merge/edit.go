package merge

import (
	"context"
	"errors"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/keytable"
)

// Edit writes new values to those of a key's executions that choose returns,
// shown or not, which an UPDATE cannot do. choose is given the winning version of
// each and the time, and may be called again if the application came between.
func (s *Store) Edit(ctx context.Context, key keytable.Key, values crdt.Row, choose func(executions []*crdt.Version, now int64) ([]*crdt.Version, error)) error {
	edit := func(rules crdt.Rules, in crdt.Input) ([]crdt.Version, error) {
		executions := rules.Executions(in)
		chosen, err := choose(executions, in.Now)
		moment := in.Now
		for _, v := range executions {
			moment = max(moment, v.Edit+1)
		}
		var edited []crdt.Version
		for _, old := range chosen {
			v := *old
			v.Row, v.Edit, v.Editor = v.Row.With(values), moment, rules.Region
			edited = append(edited, v)
		}
		return edited, err
	}
	return s.pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		for {
			err := s.withShape(ctx, conn.Conn(), func(sh *shape) error {
				return s.transact(ctx, conn.Conn(), &plan{shape: sh}, job{entries: []entry{{key: key}}, edit: edit})
			})
			if !errors.Is(err, errRaced) && keytable.SQLState(err) != pgerrcode.LockNotAvailable {
				return err
			}
		}
	})
}

package verify

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/db"
	"github.com/idemesh/idemesh/internal/db/merge"
	"github.com/idemesh/idemesh/internal/keytable"
)

// Side is one region's database.
type Side struct {
	Conn   *pgx.Conn
	Reader *merge.Reader
}

// holdable leaves out the keys that the side's encoding cannot hold. It has no such row, and would refuse the question.
func (s Side) holdable(ctx context.Context, keys []keytable.Key) (kept []keytable.Key, err error) {
	for _, key := range keys {
		if fits, err := db.CanHold(ctx, s.Conn, key); err != nil {
			return nil, err
		} else if fits {
			kept = append(kept, key)
		}
	}
	return kept, nil
}

func (s Side) read(ctx context.Context, key keytable.Key) (merge.Record, error) {
	records, err := s.Reader.Read(ctx, s.Conn, []keytable.Key{key})
	if err == nil {
		return records[0], nil
	}
	if db.IsEncodingError(err) {
		return merge.Record{Key: key}, nil
	}
	return merge.Record{}, err
}

package override

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype/zeronull"
	"github.com/jackc/pgx/v5/pgxpool"
)

func save(ctx context.Context, pool *pgxpool.Pool, events []Event) error {
	for _, e := range events {
		_, err := pool.Exec(ctx, `
			INSERT INTO idemesh.override_events (id, from_region, to_region, reason, author, set_in, set_at, expires_at)
			VALUES ($1, $2, nullif($3, ''), $4, $5, $6, $7, $8) ON CONFLICT (id) DO NOTHING`,
			e.ID, e.From, e.To, e.Reason, e.Author, e.SetIn, e.SetAt, zeronull.Timestamptz(e.ExpiresAt))
		if err != nil {
			return fmt.Errorf("store an override: %w", err)
		}
	}
	return nil
}

// load returns, newest first, the most recent events and each region's last one.
func load(ctx context.Context, pool *pgxpool.Pool, recent int) ([]Event, error) {
	rows, _ := pool.Query(ctx, `
		SELECT id, from_region, coalesce(to_region, ''), reason, author, set_in, set_at, expires_at
		FROM (SELECT *, row_number() OVER (ORDER BY set_at DESC, id DESC) AS overall,
		             row_number() OVER (PARTITION BY from_region ORDER BY set_at DESC, id DESC) AS in_region
		      FROM idemesh.override_events) ranked
		WHERE overall <= $1 OR in_region = 1 ORDER BY overall`, recent)
	events, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (e Event, err error) {
		err = row.Scan(&e.ID, &e.From, &e.To, &e.Reason, &e.Author, &e.SetIn, &e.SetAt, (*zeronull.Timestamptz)(&e.ExpiresAt))
		e.SetAt, e.ExpiresAt = e.SetAt.UTC(), e.ExpiresAt.UTC()
		return e, err
	})
	if err != nil {
		return nil, fmt.Errorf("read the overrides: %w", err)
	}
	return events, nil
}

// maxHistory bounds the audit trail that is shown. The table keeps all of it.
const maxHistory = 1000

// History returns the audit trail that this region has stored, with the expiries, newest first.
func History(ctx context.Context, pool *pgxpool.Pool) ([]Event, error) {
	events, err := load(ctx, pool, maxHistory)
	return withExpiries(events, time.Now()), err
}

// Read returns the overrides that stand by a region's database. It needs no agent.
func Read(ctx context.Context, pool *pgxpool.Pool) (Listing, error) {
	events, err := load(ctx, pool, 0)
	return resolve(events, time.Now()).Listing, err
}

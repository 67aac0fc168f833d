package demo

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/admin"
	"github.com/idemesh/idemesh/internal/regionstatus"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
	"github.com/idemesh/idemesh/internal/sandbox/wait"
)

// check compares what a query for one text column returns in all the regions
// together. Each value is prefixed with its region, as in "us-east ch_1".
func (s *stage) check(ctx context.Context, want []string, query string, args ...any) error {
	var got []string
	for _, site := range s.sites {
		values, err := site.query(ctx, query, args...)
		if err != nil {
			return err
		}
		for _, value := range values {
			got = append(got, site.Name+" "+value)
		}
	}
	if !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) {
		return fmt.Errorf("%s gave %q, not %q", strings.Join(strings.Fields(query), " "), got, want)
	}
	return nil
}

// expect is a check that must hold now.
func (s *stage) expect(ctx context.Context, want []string, query string, args ...any) {
	must(s.check(ctx, want, query, args...))
}

// await is a check that must come to hold.
func (s *stage) await(ctx context.Context, want []string, query string, args ...any) {
	must(wait.Until(ctx, func() error { return s.check(ctx, want, query, args...) }))
}

// everywhere wants the same value of every region.
func (s *stage) everywhere(value string) (want []string) {
	for _, site := range s.sites {
		want = append(want, site.Name+" "+value)
	}
	return want
}

// expectCharges checks that the ledgers hold exactly these charges for a key.
func (s *stage) expectCharges(ctx context.Context, key string, receipts ...receipt) {
	want := make([]string, len(receipts))
	for i, paid := range receipts {
		want[i] = paid.Region + " " + paid.ID
	}
	s.expect(ctx, want, "SELECT id FROM charges WHERE key = $1", key)
}

// expectAnswer checks that every region's table holds this answer for a key.
func (s *stage) expectAnswer(ctx context.Context, key string, paid receipt) {
	s.expect(ctx, s.everywhere(paid.ID), "SELECT response->>'charge_id' FROM idempotency_keys WHERE key = $1 AND state = 'completed'", key)
}

func (s *site) awaitStatus(ctx context.Context, complaint string, holds func(regionstatus.Region) bool) {
	must(wait.Until(ctx, func() error {
		status, err := admin.Get[regionstatus.Region](ctx, s.Config, regionstatus.Path)
		if err == nil && !holds(status) {
			err = fmt.Errorf("%s %s", s.Name, complaint)
		}
		return err
	}))
}

func (s *site) query(ctx context.Context, query string, args ...any) ([]string, error) {
	conn, err := pgx.Connect(ctx, s.DB.URL(pgserver.Owner))
	if err != nil {
		return nil, err
	}
	defer conn.Close(ctx)
	rows, _ := conn.Query(ctx, query, args...)
	return pgx.CollectRows(rows, pgx.RowTo[string])
}

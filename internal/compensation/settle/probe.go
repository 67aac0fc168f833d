package settle

import (
	"context"
	"errors"
	"time"

	"github.com/idemesh/idemesh/internal/compensation/provider"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
)

// Close ends a service that is never run.
func (s *Service) Close() { s.client.Close() }

// TryKey asks about a key as the agent would, and stores nothing.
func (s *Service) TryKey(ctx context.Context, record ledger.Record) ([]provider.Effect, error) {
	q := &inquiry{Service: s, key: record.Key, record: record, rules: s.Store.Rules(record.Key.Label(), 0)}
	q.Versions = record.Versions()
	from, _ := q.rules.Span(q.Versions, s.settings.SettleAfter.Microseconds())
	err := q.ask(ctx, from)
	if q.failure != nil {
		err = q.failure
	}
	return q.answer, err
}

// TryPage reads the first page of a stretch as a reconciliation would. It returns the keys by their effects' ids, and "" for one that no row can have.
func (s *Service) TryPage(ctx context.Context, table string, from, to time.Time) (keys map[string]keytable.Key, last bool, err error) {
	page, err := s.client.Between(ctx, table, from, to, "")
	if err != nil {
		return nil, false, err
	}
	keys = map[string]keytable.Key{}
	for _, e := range page.Effects {
		keys[e.ID], err = (&Reconciliation{Store: s.Store, Table: table}).keyOf(ctx, e)
		if err != nil && !errors.Is(err, keytable.ErrBadKey) {
			return nil, false, err
		}
	}
	return keys, page.Next == "", nil
}

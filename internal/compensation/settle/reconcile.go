package settle

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/compensation/provider"
	"github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
)

const (
	// stretch is how much time one series of pages covers, and so how much a cursor that has expired can cost.
	stretch = time.Hour
	// maxPages ends a series that never does.
	maxPages = 1_000_000
	// maxEmptyPages does so sooner if it brings nothing.
	maxEmptyPages = 1000
	// pageTries is how often a page is asked for while the provider is overloaded.
	pageTries = 5
)

// Progress is how far a reconciliation has come, and what it has met since it was started or resumed.
type Progress struct {
	Since   time.Time `json:"since"`
	Reached time.Time `json:"reached"`
	Until   time.Time `json:"until"`
	Effects int64     `json:"effects"`
	// Questioned counts the effects whose keys the agent will ask about.
	Questioned int64 `json:"questioned"`
	// TooOld counts those that have no row, and may have had one that was purged. Foreign counts those whose key fits no row of the table.
	TooOld  int64 `json:"too_old"`
	Foreign int64 `json:"foreign"`
}

// Reconciliation walks through the provider's effects, and has the agent ask about each key that they do not match.
type Reconciliation struct {
	Store  *ledger.Store
	Client *provider.Client
	// Table is the label of one that the store has seen.
	Table string
	// ByAgent chooses which of the two stored positions it goes on from.
	ByAgent bool
	// Report is called after each page, if it is set.
	Report func(Progress)

	progress Progress
	// reading is the end of the stretch, or nil between two.
	reading *time.Time
	cursor  string
}

// Run covers the time between since and until. It goes on from a run that was cut short, if that covered since.
func (r *Reconciliation) Run(ctx context.Context, since, until time.Time) (Progress, error) {
	// Whole seconds, so that a provider that knows no others neither drops nor repeats an effect between two stretches.
	p := &r.progress
	*p = Progress{Since: since.Truncate(time.Second), Until: until.Truncate(time.Second)}
	err := r.Store.Pool().QueryRow(ctx, "SELECT since, reached, reading, cursor FROM idemesh.reconciliations "+
		"WHERE table_id = $3 AND by_agent = $1 AND (by_agent OR NOT finished AND $2 BETWEEN since AND coalesce(reading, reached))",
		r.ByAgent, p.Since, r.tableID()).Scan(&p.Since, &p.Reached, &r.reading, &r.cursor)
	if errors.Is(err, pgx.ErrNoRows) {
		p.Reached, r.reading, r.cursor = p.Since, nil, ""
		err = r.save(ctx, &pgx.Batch{})
	}
	for err == nil && p.Reached.Before(p.Until) {
		err = r.readStretch(ctx)
	}
	return *p, err
}

func (r *Reconciliation) tableID() int16 { return r.Store.Identity(r.Table).TableID }

func (r *Reconciliation) readStretch(ctx context.Context) error {
	p := &r.progress
	if r.reading == nil {
		r.reading = new(p.Reached.Add(min(stretch, p.Until.Sub(p.Reached))))
	}
	// One earlier page, taken at each power of two, is enough to find any circle.
	var earlier provider.Page
	for pages, empty := 1, 0; r.reading != nil; pages++ {
		page, err := r.readPage(ctx)
		if err != nil {
			return err
		}
		empty++
		if len(page.Effects) > 0 {
			empty = 0
		}
		if page.Next != "" && (repeats(page, earlier) || pages >= maxPages || empty >= maxEmptyPages) {
			r.cursor = ""
			return errors.Join(errors.New("the provider's pages do not end; it must answer next: null after the last"), r.save(ctx, &pgx.Batch{}))
		}
		if pages&(pages-1) == 0 {
			earlier = page
		}
		var batch pgx.Batch
		for some := range slices.Chunk(page.Effects, ledger.KeysPerRead) {
			if err := r.check(ctx, some, &batch); err != nil {
				return err
			}
		}
		r.cursor = page.Next
		if page.Next == "" {
			p.Reached, r.reading = *r.reading, nil
		}
		if err := r.save(ctx, &batch); err != nil {
			return err
		}
		if r.Report != nil {
			r.Report(*p)
		}
	}
	return nil
}

func repeats(page, earlier provider.Page) bool {
	return page.Next == earlier.Next || len(page.Effects) > 0 && slices.EqualFunc(page.Effects, earlier.Effects, func(a, b provider.Listed) bool { return a.ID == b.ID })
}

func (r *Reconciliation) readPage(ctx context.Context) (provider.Page, error) {
	for try := 1; ; try++ {
		page, err := r.Client.Between(ctx, r.Table, r.progress.Reached, *r.reading, r.cursor)
		refusal, refused := errors.AsType[provider.Refusal](err)
		switch {
		case refused && (refusal.Status == 429 || refusal.Status >= 500):
			if try < pageTries && loop.Sleep(ctx, min(max(refusal.RetryAfter, time.Duration(try)*pollEvery), longestPause)) {
				continue
			}
		case refused && r.cursor != "": // The cursor may have expired, so the next run begins the stretch again.
			r.cursor = ""
			err = errors.Join(err, r.save(ctx, &pgx.Batch{}))
		}
		return page, err
	}
}

// save commits the position with the keys that its pages have brought.
func (r *Reconciliation) save(ctx context.Context, batch *pgx.Batch) error {
	p := r.progress
	batch.Queue(`INSERT INTO idemesh.reconciliations VALUES (@by_agent, @since, @reached, @reading, @cursor, @finished, @table_id) ON CONFLICT (table_id, by_agent) DO UPDATE
		SET (since, reached, reading, cursor, finished) = (@since, @reached, @reading, @cursor, @finished)`, pgx.StrictNamedArgs{
		"by_agent": r.ByAgent, "since": p.Since, "reached": p.Reached, "reading": r.reading, "cursor": r.cursor, "finished": !p.Reached.Before(p.Until), "table_id": r.tableID(),
	})
	return r.Store.Pool().SendBatch(ctx, batch).Close()
}

func (r *Reconciliation) check(ctx context.Context, effects []provider.Listed, batch *pgx.Batch) error {
	var keys []keytable.Key
	var live []crdt.Effect
	for _, e := range effects {
		r.progress.Effects++
		if e.State != crdt.EffectSucceeded && e.State != crdt.EffectPending {
			continue
		}
		switch key, err := r.keyOf(ctx, e); {
		case errors.Is(err, keytable.ErrBadKey):
			r.progress.Foreign++
		case err != nil:
			return err
		default:
			keys, live = append(keys, key), append(live, e.Plain())
		}
	}
	records, err := r.Store.Fetch(ctx, keys...)
	if err != nil {
		return err
	}
	// Read after the keys, so that it covers any that had been forgotten by then.
	var forgotten int64
	if err := r.Store.Pool().QueryRow(ctx, "SELECT forgotten FROM idemesh.tables WHERE id = $1", r.tableID()).Scan(&forgotten); err != nil {
		return err
	}
	rules := r.Store.Rules(r.Table, 0)
	for i, record := range records {
		switch versions := record.Versions(); {
		case rules.Explains(versions, live[i]):
		case len(versions) == 0 && live[i].Created <= forgotten:
			r.progress.TooOld++
		default:
			r.progress.Questioned++
			batch.Queue(`INSERT INTO idemesh.inquiries AS i (key_hash, key_parts, due, since, forgotten) VALUES (idemesh.key_hash($1), $1, clock_timestamp(), $2, $3)
				ON CONFLICT (key_hash) DO UPDATE SET due = least(i.due, excluded.due), since = least(i.since, excluded.since),
					forgotten = least(i.forgotten, excluded.forgotten), wakes = i.wakes + 1`, record.Key.Stored(), live[i].Created, forgotten)
		}
	}
	return nil
}

// keyOf takes a number or a string for each column of the key.
func (r *Reconciliation) keyOf(ctx context.Context, e provider.Listed) (keytable.Key, error) {
	columns := r.Store.Table(r.Table).Mapping.Key
	parts := make([]string, len(columns))
	for i, column := range columns {
		value, given := e.Key[column]
		if !given || string(value) == "null" {
			return "", fmt.Errorf("the provider lists effect %s without %q in its key; give each effect its whole key, and leave out those that have none", e.ID, column)
		}
		if json.Unmarshal(value, &parts[i]) != nil {
			parts[i] = string(value)
		}
	}
	return r.Store.CanonicalKey(ctx, r.Table, parts)
}

// reconcileIfDue goes through the tables that name their effects. One that fails does not hold up the others.
func (s *Service) reconcileIfDue(ctx context.Context) (time.Duration, error) {
	tables, err := s.Store.Tables(ctx)
	for _, t := range tables {
		if t.Mapping.Effect != "" {
			err = errors.Join(err, t.Mapping.Blame(s.reconcile(ctx, &Reconciliation{Store: s.Store, Client: s.client, Table: t.Label(), ByAgent: true})))
		}
	}
	return min(max(s.settings.ReconcileEvery/10, pollEvery), time.Minute), err
}

// reconcile stays behind the horizon, since the row of a later effect may be on its way.
func (s *Service) reconcile(ctx context.Context, r *Reconciliation) error {
	var horizon int64
	var reached *time.Time
	var finished bool
	err := s.Pool.QueryRow(ctx, `SELECT idemesh.table_horizon(label), reached, coalesce(finished, false)
		FROM idemesh.tables t LEFT JOIN idemesh.reconciliations ON table_id = t.id AND by_agent WHERE t.id = $1`, r.tableID()).Scan(&horizon, &reached, &finished)
	every, until := s.settings.ReconcileEvery, time.UnixMicro(horizon).Add(-s.settings.SettleAfter)
	if err != nil || finished && until.Sub(*reached) < every {
		return err
	}
	done, err := r.Run(ctx, until.Add(-every), until)
	if done.Questioned+done.Foreign > 0 {
		s.Logger.Info("reconciled", "table", r.Table, "until", done.Reached, "effects", done.Effects, "questioned", done.Questioned, "foreign", done.Foreign)
	}
	return err
}

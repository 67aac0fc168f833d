// Package accounts lists the whole mesh's double charges, with what was done about each.
package accounts

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/mesh/peer"
)

const (
	pageCall    = "compensations/report"
	pageSize    = 1000
	pageTimeout = 30 * time.Second
)

// Outcome is what has become of an effect that did not stand.
type Outcome string

// The outcomes. Delivered is for an item that named no effect, so that only its receiver knows what it did.
const (
	Undone    Outcome = "undone"
	Delivered Outcome = "delivered"
	Open      Outcome = "open"
	Dismissed Outcome = "dismissed"
)

// Charge is an effect. Only a provider gives more than its id.
type Charge struct {
	ID       string `json:"id"`
	Amount   *int64 `json:"amount,omitempty"`
	Currency string `json:"currency,omitempty"`
}

// Line is one item. Effect and Standing are nil where none is known.
type Line struct {
	ID     string `json:"id"`
	Region string `json:"region"`
	keytable.Named
	FoundAt  time.Time `json:"found_at"`
	Reason   string    `json:"reason"`
	Outcome  Outcome   `json:"outcome"`
	Since    time.Time `json:"since"`
	Effect   *Charge   `json:"effect"`
	Standing *Charge   `json:"standing"`
	UndoID   string    `json:"undo_id,omitempty"`
}

// Total sums the lines of one currency and outcome. Those without an amount have no currency.
type Total struct {
	Currency string  `json:"currency"`
	Outcome  Outcome `json:"outcome"`
	Count    int64   `json:"count"`
	Amount   int64   `json:"amount"`
}

// Report is the items that were found in some time, oldest first.
type Report struct {
	Lines  []Line  `json:"lines"`
	Totals []Total `json:"totals"`
	// Missing has the error of each region that did not answer.
	Missing map[string]string `json:"missing"`
}

// pageRequest asks for the lines after the one that has the time After and the id AfterID.
type pageRequest struct {
	After   time.Time `json:"after"`
	AfterID string    `json:"after_id"`
	Until   time.Time `json:"until"`
}

// pageSQL leaves out what turned out to need nothing. An effect that was undone by hand stays.
const pageSQL = `SELECT id, (SELECT name FROM idemesh.region), key, key_parts, created_at, reason,
		CASE WHEN state = 'done' AND named IS NOT NULL OR effect ->> 'state' = 'undone' THEN 'undone'
		     WHEN state = 'done' THEN 'delivered' WHEN state = 'dismissed' THEN state ELSE 'open' END,
		state_since, named, CASE WHEN effect IS NULL THEN idemesh.effect_of(key_parts, NULL, winner) ELSE standing END, coalesce(undo_id, '')
	FROM idemesh.compensations, idemesh.effect_of(key_parts, effect, loser) named
	WHERE created_at >= $1 AND (created_at, id) > ($1, $2) AND created_at < $3
	  AND (state <> 'dismissed' OR effect ->> 'state' = 'undone' OR reason <> 'withdrawn' AND decided_by IS DISTINCT FROM 'provider')
	ORDER BY created_at, id LIMIT $4`

func readPage(ctx context.Context, db keytable.Querier, r pageRequest) ([]Line, error) {
	rows, _ := db.Query(ctx, pageSQL, r.After, r.AfterID, r.Until, pageSize)
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (l Line, err error) {
		err = row.Scan(&l.ID, &l.Region, &l.Key, &l.KeyParts, &l.FoundAt, &l.Reason, &l.Outcome, &l.Since, &l.Effect, &l.Standing, &l.UndoID)
		l.Split()
		if err == nil {
			l.Key, err = json.Marshal(l.Key) // Without spaces, as it is when it comes from a peer.
		}
		return l, err
	})
}

// Serve answers the other regions' questions.
func Serve(node *peer.Node, db keytable.Querier) {
	peer.Handle(node, pageCall, func(ctx context.Context, _ string, r pageRequest) ([]Line, error) { return readPage(ctx, db, r) })
}

// Read asks this region's database, and the other regions' agents. Only this region must answer.
func Read(ctx context.Context, cfg *config.Config, db keytable.Querier, since, until time.Time) (Report, error) {
	node, err := peer.FromConfig(cfg)
	if err != nil {
		return Report{}, err
	}
	defer node.Close()
	report, byID := Report{Missing: map[string]string{}}, map[string]Line{}
	for _, region := range cfg.LocalFirst() {
		err := readRegion(ctx, pageRequest{After: since, Until: until}, byID, func(ctx context.Context, r pageRequest) ([]Line, error) {
			if region == cfg.Region {
				return readPage(ctx, db, r)
			}
			return peer.Call[[]Line](ctx, node, region, pageCall, r)
		})
		if err != nil && region == cfg.Region {
			return Report{}, fmt.Errorf("read the compensations: %w", err)
		} else if err != nil {
			report.Missing[region] = err.Error()
		}
	}
	report.Lines = slices.AppendSeq([]Line{}, maps.Values(byID))
	slices.SortFunc(report.Lines, func(a, b Line) int { return cmp.Or(a.FoundAt.Compare(b.FoundAt), cmp.Compare(a.ID, b.ID)) })
	report.Totals = sum(report.Lines)
	return report, nil
}

// readRegion counts an item once, though a region that is being removed shares its items with another.
func readRegion(ctx context.Context, r pageRequest, byID map[string]Line, page func(context.Context, pageRequest) ([]Line, error)) error {
	for {
		asking, cancel := context.WithTimeout(ctx, pageTimeout)
		lines, err := page(asking, r)
		cancel()
		for _, line := range lines {
			if known, found := byID[line.ID]; !found || known.Outcome == Open {
				byID[line.ID] = line
			}
			r.After, r.AfterID = line.FoundAt, line.ID
		}
		if err != nil || len(lines) < pageSize {
			return err
		}
	}
}

func sum(lines []Line) []Total {
	totals := []Total{}
	for _, line := range lines {
		var currency string
		var amount int64
		if line.Effect != nil && line.Effect.Amount != nil {
			currency, amount = line.Effect.Currency, *line.Effect.Amount
		}
		at := slices.IndexFunc(totals, func(t Total) bool { return t.Currency == currency && t.Outcome == line.Outcome })
		if at < 0 {
			at, totals = len(totals), append(totals, Total{Currency: currency, Outcome: line.Outcome})
		}
		totals[at].Count++
		totals[at].Amount += amount
	}
	slices.SortFunc(totals, func(a, b Total) int {
		return cmp.Or(cmp.Compare(a.Currency, b.Currency), cmp.Compare(a.Outcome, b.Outcome))
	})
	return totals
}

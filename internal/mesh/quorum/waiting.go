package quorum

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/loop"
)

// MaxWaiting is the most keys that one listing holds.
const MaxWaiting = 10_000

// WaitingKey is a key that is in doubt and still granted. No request runs it until a person releases it.
type WaitingKey struct {
	keytable.Named
	Holder string `json:"holder"`
	// Compensation is the id of its in_doubt item, which has had this Reason Since then.
	Compensation string    `json:"compensation"`
	Reason       string    `json:"reason"`
	Since        time.Time `json:"since"`
	// ExpiresAt is when the grant ends by itself, and a retry would run.
	ExpiresAt time.Time `json:"expires_at"`
}

// waitingSQL pairs each item with the grant that keeps its key from running, by digestOf. A grant that
// an application's own table serves keeps nothing from running. Whoever dismisses an item leaves its key as it is.
const waitingSQL = `
	SELECT c.key, c.key_parts, g.region, c.id, c.reason, c.created_at, to_timestamp(g.expires / 1e6)
	FROM idemesh.compensations c,
	LATERAL (SELECT translate(encode(substr(sha256(string_agg(convert_to(part, 'UTF8'), '\x00' ORDER BY n)), 1, 18), 'base64'), '+/', '-_')
		FROM unnest(c.key_parts) WITH ORDINALITY p (part, n)) k (digest),
	LATERAL (SELECT region, expires FROM idemesh.quorum_grants
		WHERE key = k.digest COLLATE "C" AND region = c.loser ->> 'region' AND ` + notEnded + ` AND expires > ` + keytable.NowSQL + `
		AND (step = 'reported' OR claimed_at <= c.created_at OR step IS NULL AND claimed_at IS NULL AND NOT freed) ORDER BY execution DESC LIMIT 1) g
	WHERE c.kind = 'in_doubt' AND c.state <> 'dismissed' AND c.winner IS NULL AND c.later_verdict IS DISTINCT FROM 'withdrawn'
	ORDER BY c.created_at, c.seq LIMIT $1`

// Waiting lists a region's keys that wait for a person, oldest first. A key that was released
// and granted again is not among them, although its item may still be open.
func Waiting(ctx context.Context, pool *pgxpool.Pool) ([]WaitingKey, error) {
	rows, _ := pool.Query(ctx, waitingSQL, MaxWaiting)
	keys, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (w WaitingKey, err error) {
		err = row.Scan(&w.Key, &w.KeyParts, &w.Holder, &w.Compensation, &w.Reason, &w.Since, &w.ExpiresAt)
		w.Split()
		return w, err
	})
	if err != nil {
		return nil, fmt.Errorf("list the keys that wait for a person: %w", err)
	}
	// A key that lost its row twice has two items.
	seen := map[keytable.Key]bool{}
	return slices.DeleteFunc(keys, func(w WaitingKey) bool {
		key := w.Joined()
		again := seen[key]
		seen[key] = true
		return again
	}), nil
}

// CountWaiting keeps the metric of the keys that wait, until ctx ends.
func (v *Voter) CountWaiting(ctx context.Context) {
	gauge := register(v.options.Registerer, prometheus.NewGauge(prometheus.GaugeOpts{
		Name: "idemesh_quorum_waiting_keys",
		Help: "Keys on quorum routes that are in doubt in this region, and wait for a person.",
	}))
	loop.Loop{What: "count the keys that wait for a person", Logger: v.options.Logger, Timeout: bulkTimeout}.Run(ctx, loop.Every(5*time.Second, func(ctx context.Context) error {
		keys, err := Waiting(ctx, v.options.Pool)
		if err == nil {
			gauge.Set(float64(len(keys)))
		}
		return err
	}))
}

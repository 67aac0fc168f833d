package main

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/idemesh/idemesh/internal/config"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
)

// soakSamples divide the run into thirds: one to settle, and two to compare.
const soakSamples = 180

// gauges are read in the first region.
var gauges = []struct{ name, unit, sql string }{
	{"lag", "ms", "SELECT max(coalesce(1000 * date_part('epoch', clock_timestamp() - caught_up_at), 1e9)) FROM idemesh.peers"},
	{"idemesh's own tables", "kB", "SELECT sum(pg_total_relation_size(oid))::float8 / 1024 FROM pg_class WHERE relnamespace = 'idemesh'::regnamespace AND relkind = 'r'"},
	{"the ledger", "rows", "SELECT count(*)::float8 FROM idemesh.ledger"},
	{"the application's table", "rows", "SELECT count(*)::float8 FROM idempotency_keys"},
}

// soak runs two regions for half an hour. Keys live for a minute, one in a hundred is raced, and as many are deleted.
func (b *bench) soak(ctx context.Context) (err error) {
	const perSecond, memory = 100, "the agent's memory"
	span := b.span * 225
	var refunds atomic.Int64
	receiver := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { refunds.Add(1) }))
	defer receiver.Close()
	secret := "whsec_" + base64.StdEncoding.EncodeToString([]byte(rand.Text()))
	m, err := b.subject.newMesh(ctx, 2, strings.Replace(tableDDL, "24 hours", "1 minute", 1), direct, func(c *config.Config) {
		c.Table.Effect = "response.charge"
		c.Housekeeping.Enabled, c.Housekeeping.Every = new(true), 10*time.Second
		c.Compensation.Retention, c.Compensation.Webhook.URL, c.Compensation.Webhook.Secret = time.Minute, receiver.URL, secret
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, m.Close()) }()
	if err := m.Start(ctx); err != nil {
		return err
	}
	readings := series{}
	tasks, running := errgroup.WithContext(ctx)
	tasks.Go(func() error { return soakLoad(running, m, perSecond, span) })
	tasks.Go(func() error {
		for range soakSamples {
			time.Sleep(span / soakSamples)
			size, err := megabytes(m.Regions[0].Process(), "VmRSS")
			readings.add(memory, size)
			for _, g := range gauges {
				reading, failure := value[float64](running, m.Regions[0].DB, g.sql)
				readings.add(g.name, reading)
				err = errors.Join(err, failure)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	if err := errors.Join(tasks.Wait(), m.Converge(ctx)); err != nil {
		return err
	}
	fmt.Printf("\n%s at %d keys a second, with %d refunds sent\n", span, perSecond, refunds.Load())
	compare := func(name, unit string) {
		thirds := slices.Collect(slices.Chunk(readings[name], soakSamples/3))
		s := series{"middle third": thirds[1], "last third": thirds[2]}
		s.print(name, unit, "middle third", "last third")
		b.atMost("times the middle third", s.median("last third")/s.median("middle third"), 1.25, 1)
	}
	compare(memory, "MB")
	for _, g := range gauges {
		compare(g.name, g.unit)
	}
	b.atMost("ms of lag at the median", readings.median("lag"), 1000, 250)
	b.atLeast("refunds for each race", float64(refunds.Load())/(perSecond*span.Seconds()/100), 0.95, 1)
	return nil
}

func soakLoad(ctx context.Context, m *localmesh.Mesh, perSecond int, span time.Duration) (err error) {
	var apps [2]application
	for i, r := range m.Regions {
		if apps[i], err = newApplication(ctx, r.DB); err != nil {
			return err
		}
		defer apps[i].Close()
	}
	return atRate(ctx, perSecond, span, func(ctx context.Context, n int) error {
		if n%100 == 0 {
			return race(ctx, m, apps[0])
		}
		key, err := apps[n%2].handle(ctx)
		if err == nil && n%100 == 1 {
			_, err = apps[n%2].Exec(ctx, "DELETE FROM idempotency_keys WHERE (tenant_id, scope, key) = ('tenant', 'payments', $1::text)", key)
		}
		return err
	})
}

// race runs a key in the second region while the first has it in an open transaction.
func race(ctx context.Context, m *localmesh.Mesh, first application) error {
	key := "'" + rand.Text() + "'"
	run := claimSQL(key) + "; " + strings.Replace(completeSQL(key), responseSQL(key), "jsonb_build_object('charge', gen_random_uuid())", 1)
	tx, err := first.Begin(ctx)
	if err != nil {
		return err
	}
	if _, err = tx.Exec(ctx, run); err == nil {
		err = m.Regions[1].DB.Exec(ctx, pgserver.App, run)
	}
	return errors.Join(err, tx.Commit(ctx))
}

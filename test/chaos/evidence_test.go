package chaos

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/idemesh/idemesh/crdt"
	"github.com/idemesh/idemesh/internal/db"
	dbledger "github.com/idemesh/idemesh/internal/db/ledger"
	"github.com/idemesh/idemesh/internal/keytable"
	"github.com/idemesh/idemesh/internal/sandbox/localmesh"
	"github.com/idemesh/idemesh/internal/sandbox/pgserver"
)

// row is a key's row in one region's table.
type row struct {
	state string
	// origin is the region of the run that an unfinished row stands for.
	origin string
	receipt
	// digest covers all of the application's columns.
	digest string
}

// item is a compensation that no merge has withdrawn.
type item struct {
	id, region, kind, state, reason string
	// loser and winner are the runs that its rows name.
	loser, winner string
	overturned    bool
	// late are the runs that its evidence names.
	late []string
	// effect is the one that the provider has listed, if the item is about one. It then has no loser.
	effect string
}

// evidence is what the databases hold once the mesh is at rest.
type evidence struct {
	// rows and conflicts are by region and key, items by key.
	rows      map[string]map[string]row
	conflicts map[string]map[string]bool
	// rivals are the keys with a conflict, in any region, between rows that do not name one effect.
	rivals  map[string]bool
	items   map[string][]item
	resyncs int
}

// openStores reads each region's table and ledger as the superuser.
func openStores(t *testing.T, mesh *localmesh.Mesh) map[string]*dbledger.Store {
	stores := map[string]*dbledger.Store{}
	for _, region := range mesh.Regions {
		pool, err := db.Connect(context.Background(), region.DB.URL(pgserver.Superuser))
		must(t, err)
		t.Cleanup(pool.Close)
		stores[region.Name], err = dbledger.OpenStore(t.Context(), pool, dbledger.StoreOptions{Region: region.Name, Lease: lease})
		must(t, err)
	}
	return stores
}

func gather(ctx context.Context, stores map[string]*dbledger.Store) (evidence, error) {
	e := evidence{rows: map[string]map[string]row{}, conflicts: map[string]map[string]bool{}, rivals: map[string]bool{}, items: map[string][]item{}}
	for region, store := range stores {
		e.rows[region], e.conflicts[region] = map[string]row{}, map[string]bool{}
		var key string
		var r row
		var resyncs int
		it := item{region: region}
		for _, read := range []struct {
			sql  string
			into []any
			keep func()
		}{
			{`SELECT key, state, coalesce(response ->> 'run', ''), coalesce(response ->> 'charge_id', ''), coalesce(response ->> 'edit', ''),
				md5(ROW(request_hash, response, status_code, state, created_at, completed_at, expires_at, response_headers, response_body, locked_at, owner)::text)
			  FROM idempotency_keys WHERE expires_at > now()`,
				[]any{&key, &r.state, &r.Run, &r.Effect, &r.Edit, &r.digest}, func() { e.rows[region][key] = r }},
			{`SELECT key ->> 'key', id, kind, state, reason,
				CASE WHEN effect IS NULL THEN coalesce(loser #>> '{row,response,run}', '') ELSE '' END, coalesce(winner #>> '{row,response,run}', ''), overturned,
				ARRAY(SELECT coalesce(e.row #>> '{response,run}', '') FROM idemesh.evidence e WHERE e.compensation_id = c.id), coalesce(effect ->> 'id', '')
			  FROM idemesh.compensations c WHERE state <> 'dismissed' OR decided_by = 'provider'`,
				[]any{&key, &it.id, &it.kind, &it.state, &it.reason, &it.loser, &it.winner, &it.overturned, &it.late, &it.effect}, func() { e.items[key] = append(e.items[key], it) }},
			{"SELECT key ->> 'key' FROM idemesh.conflicts WHERE kind <> 'refused_update'", []any{&key}, func() { e.conflicts[region][key] = true }},
			{"SELECT key ->> 'key' FROM idemesh.conflicts WHERE kind NOT IN ('refused_update', 'same_effect')", []any{&key}, func() { e.rivals[key] = true }},
			{"SELECT greatest(resyncs - 1, 0) FROM idemesh.peers", []any{&resyncs}, func() { e.resyncs += resyncs }},
		} {
			rows, _ := store.Pool().Query(ctx, read.sql)
			if _, err := pgx.ForEachRow(rows, read.into, func() error { read.keep(); return nil }); err != nil {
				return e, fmt.Errorf("read region %s: %w", region, err)
			}
		}
		_, err := store.Find(ctx, store.Table(keytable.DefaultLabel), "t.state <> 'completed' AND t.expires_at > now()", math.MaxInt32, func(records []dbledger.Record) error {
			for _, record := range records {
				key := record.Key.Parts()[2]
				if r, found := e.rows[region][key]; found && record.Shown != nil {
					r.origin = record.Shown.Origin
					e.rows[region][key] = r
				}
			}
			return nil
		})
		if err != nil {
			return e, fmt.Errorf("read region %s: %w", region, err)
		}
	}
	return e, nil
}

// versionsOf prints all that the regions hold of a key, for whoever looks into a finding. The checker does not read it.
func versionsOf(ctx context.Context, stores map[string]*dbledger.Store, key string) string {
	const verdicts = `
		SELECT concat_ws(' ', 'conflict', kind, rule, loser #> '{row,response}', 'lost to', winner #> '{row,response}', 'found', detected_at::time)
		FROM idemesh.conflicts WHERE $1 = ANY (key_parts)
		UNION ALL SELECT concat_ws(' ', 'item', left(id, 8), kind, state, reason, later_verdict, loser #> '{row,response}', 'made', created_at::time,
			(SELECT string_agg(concat_ws(' ', '|', at::time, action, to_state, note), ' ' ORDER BY a.id) FROM idemesh.audit a WHERE compensation_id = c.id),
			(SELECT string_agg('| sent ' || started_at::time, ' ') FROM idemesh.attempts WHERE compensation_id = c.id))
		FROM idemesh.compensations c WHERE $1 = ANY (key_parts)`
	var text strings.Builder
	for _, region := range slices.Sorted(maps.Keys(stores)) {
		records, err := stores[region].Fetch(ctx, keytable.NewKey(tenant, scope, key), keytable.NewKey(tenant, quorumScope, key))
		var lines []string
		for _, record := range records {
			if record.Ahead || record.SetAside != "" {
				lines = append(lines, "the table differs from the ledger. "+record.SetAside)
			}
			if record.Shown != nil {
				lines = append(lines, "shown "+describeVersion(*record.Shown))
			}
			for _, v := range record.Hidden {
				lines = append(lines, "hidden "+describeVersion(v))
			}
		}
		rows, _ := stores[region].Pool().Query(ctx, verdicts, key)
		judged, failure := pgx.CollectRows(rows, pgx.RowTo[string])
		if err := errors.Join(err, failure); err != nil {
			lines = append(lines, err.Error())
		}
		for _, line := range slices.Concat(lines, judged) {
			fmt.Fprintf(&text, "\n  in %s: %s", region, line)
		}
	}
	return text.String()
}

func describeVersion(v crdt.Version) string {
	words := []string{v.Origin, "by", v.Editor}
	for i, micros := range []int64{v.Born, v.Start, v.Stamp, v.Edit, v.Floor, v.Expiry} {
		if micros != 0 && time.Until(time.UnixMicro(micros)) < time.Hour {
			words = append(words, []string{"born", "start", "stamp", "edit", "floor", "expiry"}[i], time.UnixMicro(micros).UTC().Format("04:05.000000"))
		}
	}
	for field, value := range reflect.ValueOf(v).Fields() {
		if value.Kind() == reflect.Bool && value.Bool() && field.Name != "Format2" {
			words = append(words, field.Name)
		}
	}
	if v.Effect != "" {
		return strings.Join(append(words, v.Effect), " ")
	}
	for _, column := range []string{"state", "status_code", "owner", "response"} {
		value, _ := v.Row.Get(column)
		words = append(words, string(value))
	}
	return strings.Join(words, " ")
}

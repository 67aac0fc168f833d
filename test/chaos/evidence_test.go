package chaos

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// row is a key's row in one region's table.
type row struct {
	state, origin string
	receipt
	// digest covers all of the application's columns.
	digest string
}

// item is a compensation that has not been dismissed.
type item struct {
	id, region, kind, state, reason string
	// loser and winner are the runs that its rows name.
	loser, winner string
	overturned    bool
}

// evidence is what the databases hold once the mesh is at rest.
type evidence struct {
	// rows and conflicts are by region and key, items by key.
	rows      map[string]map[string]row
	conflicts map[string]map[string]bool
	items     map[string][]item
	resyncs   int
}

func gather(ctx context.Context, databases map[string]*pgxpool.Pool) (evidence, error) {
	e := evidence{rows: map[string]map[string]row{}, conflicts: map[string]map[string]bool{}, items: map[string][]item{}}
	for region, pool := range databases {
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
			{`SELECT key, state, idemesh_origin, coalesce(response ->> 'run', ''), coalesce(response ->> 'charge_id', ''), coalesce(response ->> 'edit', ''),
				md5(ROW(request_hash, response, status_code, state, created_at, completed_at, expires_at, response_headers, response_body, locked_at, owner)::text)
			  FROM idempotency_keys WHERE expires_at > now()`,
				[]any{&key, &r.state, &r.origin, &r.Run, &r.Effect, &r.Edit, &r.digest}, func() { e.rows[region][key] = r }},
			{`SELECT key ->> 'key', id, kind, state, reason, coalesce(loser #>> '{row,response,run}', ''), coalesce(winner #>> '{row,response,run}', ''), overturned
			  FROM idemesh.compensations WHERE state <> 'dismissed'`,
				[]any{&key, &it.id, &it.kind, &it.state, &it.reason, &it.loser, &it.winner, &it.overturned}, func() { e.items[key] = append(e.items[key], it) }},
			{"SELECT key ->> 'key' FROM idemesh.conflicts WHERE kind <> 'refused_update'", []any{&key}, func() { e.conflicts[region][key] = true }},
			{"SELECT greatest(resyncs - 1, 0) FROM idemesh.peers", []any{&resyncs}, func() { e.resyncs += resyncs }},
		} {
			rows, _ := pool.Query(ctx, read.sql)
			if _, err := pgx.ForEachRow(rows, read.into, func() error { read.keep(); return nil }); err != nil {
				return e, fmt.Errorf("read region %s: %w", region, err)
			}
		}
	}
	return e, nil
}

// versionsOf prints all that the regions hold of a key, for whoever looks into a finding. The checker does not read it.
func versionsOf(ctx context.Context, databases map[string]*pgxpool.Pool, key string) string {
	const sql = `
		SELECT format('%s %s born %s stamp %s edit %s by %s floor %s flags %s: %s', place, origin, born % 1000000000, stamp % 1000000000,
			edit % 1000000000, editor, floor % 1000000000, flags, says)
		FROM (SELECT 'shown', idemesh_origin, idemesh_born, idemesh_stamp, idemesh_edit, idemesh_editor, idemesh_floor, idemesh_flags,
				concat_ws(' ', state, status_code, response) FROM idempotency_keys WHERE key = $1
			UNION ALL SELECT 'hidden', origin, born, stamp, edit, editor, floor, flags, replace(substring(image FROM '\{""run[^}]*\}'), '""', '"')
			FROM idemesh.executions WHERE $1 = ANY (key_parts)) v (place, origin, born, stamp, edit, editor, floor, flags, says)
		UNION ALL SELECT concat_ws(' ', 'conflict', kind, rule, loser #> '{row,response}', 'lost to', winner #> '{row,response}')
		FROM idemesh.conflicts WHERE $1 = ANY (key_parts)
		UNION ALL SELECT concat_ws(' ', 'item', left(id, 8), kind, state, reason, later_verdict, loser #> '{row,response}', 'made', created_at::time,
			(SELECT string_agg(concat_ws(' ', '|', at::time, action, to_state, note), ' ' ORDER BY a.id) FROM idemesh.audit a WHERE compensation_id = c.id),
			(SELECT string_agg('| sent ' || started_at::time, ' ') FROM idemesh.attempts WHERE compensation_id = c.id))
		FROM idemesh.compensations c WHERE $1 = ANY (key_parts)`
	var text strings.Builder
	for _, region := range slices.Sorted(maps.Keys(databases)) {
		rows, _ := databases[region].Query(ctx, sql, key)
		lines, err := pgx.CollectRows(rows, pgx.RowTo[string])
		if err != nil {
			lines = []string{err.Error()}
		}
		for _, line := range lines {
			fmt.Fprintf(&text, "\n  in %s: %s", region, line)
		}
	}
	return text.String()
}

// Package compensationtest stores a large history of conflicts for benchmarks.
package compensationtest

import "github.com/idemesh/idemesh/internal/sandbox/pgserver/pgtest"

// Fill stores conflicts in a migrated database, one every two seconds from the
// start of 2030. The nth has the id md5(n) and the key (tenant, pay, order-n).
// The tenant "gone" has the oldest tenth, "big" half of the rest, and a
// thousand named small-1, small-3 and so on share the remainder. Every third
// conflict has a compensation, of which about 5% are held and 3% queued.
func Fill(db *pgtest.DB, conflicts int) {
	db.Exec(pgtest.Owner, `
		INSERT INTO idemesh.conflicts (id, kind, rule, key, key_parts, loser, winner, detected_at)
		SELECT md5(n::text), CASE WHEN n % 100000 = 3 THEN 'payload_mismatch' ELSE 'duplicate' END, 'later_completion',
			jsonb_build_object('tenant_id', tenant, 'scope', 'pay', 'key', 'order-' || n), ARRAY[tenant, 'pay', 'order-' || n],
			side, side, '2030-01-01Z'::timestamptz + n * interval '2 seconds'
		FROM generate_series(1, $1::int) n,
			LATERAL (SELECT CASE WHEN n <= $1 / 10 THEN 'gone' WHEN n % 2 = 0 THEN 'big' ELSE 'small-' || n % 2000 END) t (tenant),
			(SELECT jsonb_build_object('region', 'a', 'row', jsonb_build_object('response', repeat('x', 250)))) s (side)`, conflicts)
	db.Exec(pgtest.Owner, `
		INSERT INTO idemesh.compensations (id, kind, state, reason, key, key_parts, loser, winner, created_at, keep_until)
		SELECT id, kind, CASE WHEN seq = 3 THEN 'dead' WHEN seq % 20 = 0 THEN 'held' WHEN seq > $1::int * 0.97 THEN 'queued' ELSE 'done' END,
			'plain', key, key_parts, loser, winner, detected_at, 0 FROM idemesh.conflicts WHERE seq % 3 = 0`, conflicts)
	// As autovacuum would have done over so long a history.
	db.Exec(pgtest.Owner, "VACUUM ANALYZE idemesh.conflicts, idemesh.compensations")
}

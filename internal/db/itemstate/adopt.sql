-- Takes on $1, a removed region's open item as JSON, as held. One that is finished and overturned stays finished, so that nobody can send it twice.
INSERT INTO idemesh.compensations (id, kind, state, reason, key, key_parts, loser, winner, keep_until, later_verdict, overturned, effect, standing, undo_id, manual)
SELECT id, kind, CASE WHEN finished THEN state ELSE 'held' END, CASE WHEN finished THEN reason ELSE 'region_removed' END,
    key, key_parts, loser, winner, keep_until, later_verdict, overturned, effect, standing, undo_id, coalesce(manual, false)
FROM jsonb_populate_record(NULL::idemesh.compensations, $1::text::jsonb), LATERAL (SELECT state IN ('done', 'dismissed')) f (finished)
ON CONFLICT (id) DO NOTHING

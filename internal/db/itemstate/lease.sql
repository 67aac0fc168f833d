-- Records an attempt for each of the items $1 that the gate still lets through, and keeps them for the time $2.
WITH leased AS (
    UPDATE idemesh.compensations c SET attempts = attempts + 1, tries = tries + 1, proven_at = NULL,
        trying_since = coalesce(trying_since, statement_timestamp()), leased_until = clock_timestamp() + $2::interval
    WHERE id = ANY (ARRAY(SELECT id FROM idemesh.gate WHERE id = ANY ($1) AND waiting_for IS NULL FOR NO KEY UPDATE SKIP LOCKED))
    RETURNING c.*
), recorded AS (
    INSERT INTO idemesh.attempts (compensation_id, number, via, kind, reason) SELECT id, attempts, 'webhook', kind, reason FROM leased
)
SELECT id, idemesh.label_of(key_parts), kind, reason, key, loser, winner, coalesce(decided_by, ''), attempts, created_at, tries, statement_timestamp() - trying_since,
    (SELECT coalesce(jsonb_agg(jsonb_build_object('operation', operation, 'row', "row", 'written_at', written_at) ORDER BY e.id), '[]')
     FROM idemesh.evidence e WHERE e.compensation_id = leased.id),
    (SELECT coalesce(idemesh.effect_of(key_parts, effect, loser), 'null') FROM idemesh.region WHERE provider OR effect IS NOT NULL)
FROM leased

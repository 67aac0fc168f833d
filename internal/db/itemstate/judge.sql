-- Stores a merge's verdicts. A new verdict overrules an approval. It overrules a dismissal only if the
-- kind has changed, and then asks the person again. What is done stays done, and may be overturned.
--
-- "id = ANY (ARRAY[..])" and CASE leave the planner one way: a probe by id for each item. With a plain
-- equality, or a test that fits a partial index, a plan made while the table was small would read all of it.
-- ON CONFLICT would lock an item that is being delivered. Merges take turns, so it is not needed.
WITH verdicts AS (
    SELECT unnest(@id::text[]) AS id, unnest(@kind::text[]) AS kind, unnest(@reason::text[]) AS reason, unnest(@key::text[])::jsonb AS key,
           unnest(@key_parts::text[])::text[] AS key_parts, unnest(@loser::text[])::jsonb AS loser, unnest(@winner::text[])::jsonb AS winner,
           unnest(@rival_pending::boolean[]) AS rival_pending, unnest(@keep_until::bigint[]) AS keep_until,
           -- Whether a history that a restore has lost could have reached this verdict, and acted on it.
           unnest(@earliest::bigint[]) <= (SELECT lost_until FROM idemesh.region) AS in_lost_history
), looked_up AS MATERIALIZED (
    SELECT v.*, c.* FROM verdicts v LEFT JOIN LATERAL (
        SELECT c.restored OR c.reason = 'withdrawn' AND v.in_lost_history AS stored_restored, c.reason AS stored_reason, c.manual AS stored_manual
        FROM idemesh.compensations c WHERE c.id = v.id OFFSET 0) c ON true
), given AS MATERIALIZED (
    SELECT id, kind, key, key_parts, loser, winner, rival_pending, keep_until, restored, stored_restored IS NOT NULL AS known,
           final AS reason, observe OR coalesce(stored_manual, false) AS manual,
           CASE WHEN final = 'plain' AND NOT (provider OR observe OR coalesce(stored_manual, false)) THEN 'queued' ELSE 'held' END AS state
    FROM looked_up, (SELECT provider, observe FROM idemesh.region WHERE only_row) mode, LATERAL (SELECT coalesce(stored_restored, in_lost_history)) r (restored),
         -- Clocks that agree again say nothing of a race from when they did not.
         LATERAL (SELECT CASE WHEN reason <> 'plain' THEN reason WHEN restored THEN 'restored'
                              WHEN stored_reason = 'order_unknown' THEN stored_reason ELSE reason END) f (final)
), revised AS (
    -- One UPDATE, since an item may be delivered while this waits for its lock. Of two, each would leave it to the other.
    UPDATE idemesh.compensations c SET keep_until = greatest(c.keep_until, g.keep_until),
        (later_verdict, kind, reason, loser, winner, restored, manual, rival_pending, state, decided_by, judged_at) = (
        SELECT coalesce(idemesh.later_verdict(c.kind, c.reason, g.kind, g.reason), c.later_verdict),
            c.kind, c.reason, c.loser, c.winner, c.restored, c.manual, c.rival_pending, c.state, c.decided_by, c.judged_at
        WHERE c.state = 'done'
        UNION ALL
        SELECT c.later_verdict, g.kind, g.reason, g.loser, g.winner, g.restored, g.manual, g.rival_pending,
            CASE WHEN (c.kind, c.reason) = (g.kind, g.reason) THEN c.state
                 WHEN c.state <> 'dismissed' OR c.reason = 'withdrawn' THEN g.state
                 WHEN c.kind <> g.kind THEN 'held' ELSE c.state END,
            CASE WHEN c.kind = g.kind AND (c.reason = g.reason OR c.state = 'dismissed') THEN c.decided_by END,
            -- A person decides on the rows that they saw.
            CASE WHEN (c.kind, c.reason) <> (g.kind, g.reason) OR c.state = 'held' AND (c.loser, c.winner) IS DISTINCT FROM (g.loser, g.winner)
                 THEN clock_timestamp() ELSE c.judged_at END
        WHERE c.state <> 'done')
    FROM given g WHERE g.known AND c.id = ANY (ARRAY[g.id]) AND (c.keep_until < g.keep_until OR CASE c.state
        WHEN 'done' THEN idemesh.later_verdict(c.kind, c.reason, g.kind, g.reason) <> coalesce(c.later_verdict, '')
        ELSE (c.kind, c.reason, c.loser, c.winner, c.rival_pending) IS DISTINCT FROM (g.kind, g.reason, g.loser, g.winner, g.rival_pending) END)
)
INSERT INTO idemesh.compensations (id, kind, reason, key, key_parts, loser, winner, state, rival_pending, keep_until, restored, manual)
SELECT id, kind, reason, key, key_parts, loser, winner, state, rival_pending, keep_until, restored, manual FROM given WHERE NOT known

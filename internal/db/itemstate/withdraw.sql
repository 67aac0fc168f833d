-- Closes the items that owe nothing after all, each only if the given reason is empty or its own. One that is done is overturned.
-- rival_unknown says that the merge merely knows no rival. That does not close an item which only a peer has judged: see recover.sql.
-- See judge.sql for the plan, and for why this is one UPDATE.
UPDATE idemesh.compensations c SET (later_verdict, state, reason, decided_by, rival_pending, judged_at) = (
    SELECT 'withdrawn', c.state, c.reason, c.decided_by, c.rival_pending, c.judged_at WHERE c.state = 'done'
    UNION ALL
    SELECT c.later_verdict, 'dismissed', 'withdrawn', NULL, false, clock_timestamp() WHERE c.state <> 'done')
FROM unnest(@id::text[], @reason::text[], @rival_unknown::boolean[]) g (id, reason, rival_unknown)
WHERE c.id = ANY (ARRAY[g.id]) AND g.reason IN ('', c.reason) AND NOT (g.rival_unknown AND c.keep_until = 0)
  AND CASE c.state WHEN 'done' THEN c.later_verdict IS DISTINCT FROM 'withdrawn' ELSE c.state <> 'dismissed' END

-- Closes the items that owe nothing after all, each only if the given reason is empty or its own. See judge.sql for the plan.
-- rival_unknown says that the merge merely knows no rival. That does not close an item which only a peer has judged: see recover.sql.
WITH given AS NOT MATERIALIZED (
    SELECT unnest(@id::text[]) AS id, unnest(@reason::text[]) AS reason, unnest(@rival_unknown::boolean[]) AS rival_unknown
), too_late AS (
    UPDATE idemesh.compensations c SET later_verdict = 'withdrawn' FROM given g
    WHERE c.id = ANY (ARRAY[g.id]) AND g.reason IN ('', c.reason) AND NOT (g.rival_unknown AND c.keep_until = 0)
      AND CASE c.state WHEN 'done' THEN c.later_verdict IS DISTINCT FROM 'withdrawn' END
)
UPDATE idemesh.compensations c SET state = 'dismissed', reason = 'withdrawn', decided_by = NULL, rival_pending = false, judged_at = clock_timestamp()
FROM given g WHERE c.id = ANY (ARRAY[g.id]) AND g.reason IN ('', c.reason) AND NOT (g.rival_unknown AND c.keep_until = 0)
  AND c.state NOT IN ('done', 'dismissed')

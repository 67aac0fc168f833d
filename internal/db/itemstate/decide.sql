-- The person $2 takes the items $4 from the states $5 to $6 by the action $1, with the note $3, having seen them as of $7, perhaps
-- in the count $8. The caller has locked them. One that has changed since, or is being sent, is left alone. A retry decides
-- nothing, and answers no overturning.
WITH changed AS (
    UPDATE idemesh.compensations c SET state = g.to_state, due_at = '-infinity', overturned = overturned AND $1 = 'retry',
        decided_by = CASE WHEN $1 <> 'retry' AND g.from_state <> g.to_state THEN $2 ELSE decided_by END
    FROM unnest($4::text[], $5::text[], $6::text[]) g (id, from_state, to_state)
    WHERE c.id = g.id AND leased_until <= clock_timestamp()
      AND greatest(judged_at, state_since, (SELECT max(written_at) FROM idemesh.evidence WHERE compensation_id = c.id)) <= $7 RETURNING g.*)
INSERT INTO idemesh.audit (compensation_id, action, actor, from_state, to_state, note, selection)
SELECT id, $1, $2, from_state, to_state, $3, nullif($8, '') FROM changed

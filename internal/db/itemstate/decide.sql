-- The person $2 takes the items $4 from the states $5 to $6 by the action $1, with the note $3. The caller
-- has locked them. One that is being sent is left alone. A retry decides nothing, and answers no overturning.
WITH changed AS (
    UPDATE idemesh.compensations c SET state = g.to_state, due_at = '-infinity', overturned = overturned AND $1 = 'retry',
        decided_by = CASE WHEN $1 <> 'retry' AND g.from_state <> g.to_state THEN $2 ELSE decided_by END
    FROM unnest($4::text[], $5::text[], $6::text[]) g (id, from_state, to_state)
    WHERE c.id = g.id AND leased_until <= clock_timestamp() RETURNING g.*)
INSERT INTO idemesh.audit (compensation_id, action, actor, from_state, to_state, note) SELECT id, $1, $2, from_state, to_state, $3 FROM changed

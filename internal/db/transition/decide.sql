-- The person $3 takes the item $1 from state $5 to $6 by the action $2, with the note $4. A retry decides nothing.
WITH changed AS (
    UPDATE idemesh.compensations SET state = $6, due_at = '-infinity', overturned = overturned AND $2 = 'retry',
        decided_by = CASE WHEN $2 <> 'retry' AND state <> $6 THEN $3 ELSE decided_by END
    WHERE id = $1 AND leased_until <= clock_timestamp() RETURNING id)
INSERT INTO idemesh.audit (compensation_id, action, actor, from_state, to_state, note) SELECT id, $2, $3, $5, $6, $4 FROM changed

-- A person takes an action on items that the caller has locked, having seen them as of a time, perhaps in a count.
-- One that has changed since, or is being sent, is left alone. A retry decides nothing, and answers no overturning.
WITH changed AS (
    UPDATE idemesh.compensations c SET state = g.to_state, due_at = '-infinity', overturned = overturned AND @action = 'retry',
        decided_by = CASE WHEN @action <> 'retry' AND g.from_state <> g.to_state THEN @actor ELSE decided_by END
    FROM unnest(@ids::text[], @from_states::text[], @to_states::text[]) g (id, from_state, to_state)
    WHERE c.id = g.id AND leased_until <= clock_timestamp()
      AND greatest(judged_at, state_since, (SELECT max(written_at) FROM idemesh.evidence WHERE compensation_id = c.id)) <= @as_of RETURNING g.*)
INSERT INTO idemesh.audit (compensation_id, action, actor, from_state, to_state, note, selection)
SELECT id, @action, @actor, from_state, to_state, @note, nullif(@selection, '') FROM changed

-- Stores the item of one effect, in the state that the caller has worked out from the one that it has locked.
INSERT INTO idemesh.compensations AS c (id, kind, reason, state, decided_by, manual, key, key_parts, loser, winner, keep_until, effect, standing, proven_seq, proven_at)
VALUES (@id, @kind, @reason, @state, nullif(@decided_by, ''), @manual, @key, @key_parts, @loser, @winner, @keep_until, @effect, @standing,
        @proven_seq::bigint, CASE WHEN @proven_seq::bigint IS NOT NULL THEN clock_timestamp() END)
ON CONFLICT (id) DO UPDATE SET
    (kind, reason, state, decided_by, manual, loser, winner, effect, standing, proven_seq, proven_at, restored)
        = (excluded.kind, excluded.reason, excluded.state, excluded.decided_by, excluded.manual, excluded.loser, excluded.winner,
           excluded.effect, excluded.standing, excluded.proven_seq, excluded.proven_at, c.restored AND excluded.state = 'held'),
    keep_until = greatest(c.keep_until, excluded.keep_until),
    -- A person decides on what they saw.
    judged_at = CASE WHEN c.state = 'held' AND (c.kind, c.reason, c.effect, c.standing) IS DISTINCT FROM (excluded.kind, excluded.reason, excluded.effect, excluded.standing)
                       OR c.state <> 'held' AND excluded.state = 'held' THEN clock_timestamp() ELSE c.judged_at END

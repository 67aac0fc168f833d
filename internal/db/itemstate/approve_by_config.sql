-- Queues up to $2 held items whose kind or reason is in $1. It leaves what a person once dismissed or has
-- yet to look at, what is not final, and what a removed region or a lost history may have sent.
WITH approved AS (
    UPDATE idemesh.compensations SET state = 'queued', decided_by = 'compensation.deliver_held'
    WHERE id = ANY (ARRAY(
        SELECT id FROM idemesh.compensations c
        WHERE state = 'held' AND NOT overturned AND NOT restored AND NOT manual AND effect IS NULL AND reason NOT IN ('region_removed', 'provisional', 'declined')
          AND (kind = ANY ($1) OR kind = 'duplicate' AND reason = ANY ($1))
          AND NOT EXISTS (SELECT FROM idemesh.audit a WHERE a.compensation_id = c.id AND a.action = 'dismiss')
        LIMIT $2 FOR NO KEY UPDATE SKIP LOCKED))
    RETURNING id, decided_by)
INSERT INTO idemesh.audit (compensation_id, action, actor, from_state, to_state, note) SELECT id, 'approve', decided_by, 'held', 'queued', '' FROM approved

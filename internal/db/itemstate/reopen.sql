-- Holds again up to $1 items whose handler in doubt has written since a person dismissed them.
WITH reopened AS (
    UPDATE idemesh.compensations SET state = 'held', decided_by = NULL, judged_at = clock_timestamp()
    WHERE id = ANY (ARRAY(
        SELECT c.id FROM idemesh.evidence e JOIN idemesh.compensations c ON c.id = e.compensation_id
        WHERE c.state = 'dismissed' AND c.reason <> 'withdrawn' AND e.written_at > c.state_since
        LIMIT $1 FOR NO KEY UPDATE OF c SKIP LOCKED))
    RETURNING id)
INSERT INTO idemesh.audit (compensation_id, action, actor, from_state, to_state, note)
SELECT id, 'reopen', 'merge', 'dismissed', 'held', 'the key was written after the item had been dismissed' FROM reopened

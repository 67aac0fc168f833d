-- Overturns up to $1 items whose handler in doubt wrote after they were sent.
UPDATE idemesh.compensations SET later_verdict = 'late_write'
WHERE id = ANY (ARRAY(
    SELECT id FROM idemesh.compensations c
    WHERE state = 'done' AND later_verdict IS NULL AND id IN (
        SELECT e.compensation_id FROM idemesh.evidence e JOIN idemesh.attempts a USING (compensation_id) WHERE e.written_at > a.started_at)
    LIMIT $1 FOR NO KEY UPDATE SKIP LOCKED))

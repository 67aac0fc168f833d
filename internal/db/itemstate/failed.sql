-- Ends attempt $2 of the item $1, which is due again after $5, or dead if $6. That holds only if this
-- is still its latest attempt and its state has not changed since, which would have reset tries.
WITH recorded AS (
    UPDATE idemesh.attempts SET finished_at = clock_timestamp(), outcome = 'failed', status = nullif($3, 0), detail = $4 WHERE compensation_id = $1 AND number = $2)
UPDATE idemesh.compensations SET leased_until = '-infinity', receiver_gone = $3 = 410,
    due_at = CASE WHEN tries > 0 THEN clock_timestamp() + $5::interval ELSE due_at END,
    state = CASE WHEN tries > 0 AND $6 THEN 'dead' ELSE state END
WHERE id = $1 AND attempts = $2

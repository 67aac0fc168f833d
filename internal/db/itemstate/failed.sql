-- Ends an attempt. Its item is due again after a wait, or dead. That holds only if this
-- is still its latest attempt and its state has not changed since, which would have reset tries.
WITH recorded AS (
    UPDATE idemesh.attempts SET finished_at = clock_timestamp(), outcome = 'failed', status = nullif(@status, 0), detail = @detail WHERE compensation_id = @id AND number = @attempt)
UPDATE idemesh.compensations SET leased_until = '-infinity', receiver_gone = @status = 410,
    due_at = CASE WHEN tries > 0 THEN clock_timestamp() + @wait::interval ELSE due_at END,
    state = CASE WHEN tries > 0 AND @dead THEN 'dead' ELSE state END
WHERE id = @id AND attempts = @attempt

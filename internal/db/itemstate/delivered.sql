-- Ends an attempt. Its item is done with the kind and reason that were sent, whatever has become of it meanwhile:
-- the receiver has it. If it was closed meanwhile, it is overturned.
WITH recorded AS (
    UPDATE idemesh.attempts SET finished_at = clock_timestamp(), outcome = 'delivered', status = @status, detail = @detail WHERE compensation_id = @id AND number = @attempt)
UPDATE idemesh.compensations SET state = 'done', kind = @kind, reason = @reason, undo_id = nullif(@undo_id, ''), leased_until = '-infinity',
    later_verdict = coalesce(later_verdict, CASE WHEN state = 'dismissed' THEN state END)
WHERE id = @id AND state <> 'done'

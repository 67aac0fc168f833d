-- Ends attempt $2 of the item $1, which is done as it was sent ($5, $6), whatever has become of it meanwhile:
-- the receiver has it. If it was closed meanwhile, it is overturned.
WITH recorded AS (
    UPDATE idemesh.attempts SET finished_at = clock_timestamp(), outcome = 'delivered', status = $3, detail = $4 WHERE compensation_id = $1 AND number = $2)
UPDATE idemesh.compensations SET state = 'done', kind = $5, reason = $6, undo_id = nullif($7, ''), leased_until = '-infinity',
    later_verdict = coalesce(later_verdict, CASE WHEN state = 'dismissed' THEN state END)
WHERE id = $1 AND state <> 'done'

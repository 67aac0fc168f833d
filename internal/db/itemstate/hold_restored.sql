-- Notes that a history of this database is lost, which went on until $1 at least.
-- It may have sent, dismissed or judged again any open item, so each is held and no approval stands.
WITH noted AS (
    UPDATE idemesh.region SET lost_until = greatest(lost_until, $1::bigint), restored_at = (date_part('epoch', clock_timestamp()) * 1000000)::bigint
), held AS (
    UPDATE idemesh.compensations c SET state = 'held', restored = true, decided_by = NULL, judged_at = clock_timestamp(),
        reason = CASE c.reason WHEN 'plain' THEN 'restored' ELSE c.reason END
    FROM (SELECT id, state FROM idemesh.compensations WHERE state IN ('queued', 'dead') OR state = 'held' AND NOT restored FOR NO KEY UPDATE) was
    WHERE c.id = was.id
    RETURNING c.id, was.state
)
INSERT INTO idemesh.audit (compensation_id, action, actor, from_state, to_state, note)
SELECT id, 'restore', 'merge', state, 'held', 'the database was restored or promoted' FROM held

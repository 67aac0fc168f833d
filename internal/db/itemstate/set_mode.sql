-- Records whether there is a provider ($1) and a trial ($2), and holds what may then no longer go out by itself.
-- An execution's item that has been tried goes on without proof, since its receiver may have acted on it.
WITH recorded AS (
    UPDATE idemesh.region SET provider = $1, observe = $2 WHERE (provider, observe) <> ($1, $2)
), held AS (
    UPDATE idemesh.compensations c SET state = 'held', manual = manual OR $2, decided_by = NULL
    FROM (SELECT id, state FROM idemesh.compensations
          WHERE state IN ('queued', 'held', 'dead') AND coalesce(decided_by, 'compensation.deliver_held') = 'compensation.deliver_held'
            AND ($2 AND (state <> 'held' OR NOT manual) OR state <> 'held' AND CASE WHEN $1 THEN effect IS NULL AND attempts = 0 ELSE effect IS NOT NULL END)
          FOR NO KEY UPDATE) was
    WHERE c.id = was.id
    RETURNING c.id, was.state
)
INSERT INTO idemesh.audit (compensation_id, action, actor, from_state, to_state, note)
SELECT id, 'hold', CASE WHEN $2 THEN 'compensation.observe' ELSE 'compensation.provider' END, state, 'held', '' FROM held WHERE state <> 'held'

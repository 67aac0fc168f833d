-- The provider's answer takes the item $1, which the caller has locked, from the state $2 to $3, for the cause $4. $5 is its effect, if it has one.
WITH closed AS (
    UPDATE idemesh.compensations SET state = $3, effect = $5, decided_by = CASE $3 WHEN 'dismissed' THEN 'provider' ELSE decided_by END, rival_pending = false WHERE id = $1)
INSERT INTO idemesh.audit (compensation_id, action, actor, from_state, to_state, note) VALUES ($1, 'settle', 'provider', $2, $3, $4)

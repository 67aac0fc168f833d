-- The provider's answer finishes an item, which the caller has locked. The effect is NULL for an execution's item.
WITH closed AS (
    UPDATE idemesh.compensations SET state = @to, effect = @effect, decided_by = CASE @to WHEN 'dismissed' THEN 'provider' ELSE decided_by END, rival_pending = false WHERE id = @id)
INSERT INTO idemesh.audit (compensation_id, action, actor, from_state, to_state, note) VALUES (@id, 'settle', 'provider', @from, @to, @cause)

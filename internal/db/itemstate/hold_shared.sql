-- Holds the items of each key that has one of the effects $1 in common with a conflict of another table.
-- Each table judges alone, so the two would undo one effect twice, or each the one that the other keeps.
WITH named AS (
    SELECT key_parts, idemesh.label_of(key_parts) AS label, effect FROM idemesh.conflicts, unnest(ARRAY[loser_effect, winner_effect]) effect
    WHERE (SELECT count(*) > 1 FROM idemesh.tables) AND (loser_effect = ANY ($1::bigint[]) OR winner_effect = ANY ($1)) AND effect IS NOT NULL
), shared AS (
    SELECT DISTINCT key_parts FROM (SELECT key_parts, min(label) OVER same <> max(label) OVER same AS in_two FROM named WINDOW same AS (PARTITION BY effect)) n WHERE in_two
), was AS MATERIALIZED (
    SELECT c.id, c.state FROM shared, LATERAL (SELECT * FROM idemesh.compensations c WHERE c.key_parts = shared.key_parts OFFSET 0) c
), held AS (
    UPDATE idemesh.compensations c SET state = 'held', manual = true, decided_by = NULL FROM was
    WHERE c.id = ANY (ARRAY[was.id]) AND CASE WHEN c.state IN ('queued', 'held', 'dead')
        THEN NOT c.manual AND coalesce(c.decided_by, 'compensation.deliver_held') = 'compensation.deliver_held' END
    RETURNING c.id, was.state
)
INSERT INTO idemesh.audit (compensation_id, action, actor, from_state, to_state, note)
SELECT id, 'hold', 'merge', state, 'held', 'a conflict in another table names the same effect' FROM held

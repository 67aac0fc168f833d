-- Stores $2, the peer $1's records of conflicts as JSON, and holds an item for each that has none here.
-- It returns their keys.
-- keep_until stays 0 until a merge here finds the item owed too. None may ever, if the winner is forgotten everywhere.
WITH given AS (
    SELECT * FROM jsonb_populate_recordset(NULL::idemesh.conflicts, $2::text::jsonb)
), conflicts AS (
    INSERT INTO idemesh.conflicts (id, kind, rule, key, key_parts, loser, winner, detected_at)
    SELECT id, kind, rule, key, key_parts, loser, winner, detected_at FROM given ON CONFLICT (id) DO NOTHING
), held AS (
    INSERT INTO idemesh.compensations (id, kind, state, reason, key, key_parts, loser, winner, keep_until, restored)
    SELECT id, kind, 'held', CASE kind WHEN 'payload_mismatch' THEN 'different_request' ELSE 'restored' END, key, key_parts, loser, winner, 0, true
    FROM given ON CONFLICT (id) DO NOTHING RETURNING id, key_parts
), audited AS (
    INSERT INTO idemesh.audit (compensation_id, action, actor, from_state, to_state, note)
    SELECT id, 'restore', 'merge', 'held', 'held', format('lost in a restore, and made again from the conflict in %s', $1::text) FROM held
)
SELECT key_parts FROM held

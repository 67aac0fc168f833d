-- Has the provider asked about each open item that has changed since its key was settled. The first test lets an index find those.
-- A person's dismissal counts too, so that the ledger gets a record of it.
WITH changed AS (
    SELECT key_parts, state_since FROM idemesh.compensations WHERE (state IN ('queued', 'held', 'dead') OR overturned) AND state NOT IN ('done', 'dismissed')
    UNION ALL
    SELECT key_parts, state_since FROM idemesh.compensations WHERE state = 'dismissed' AND decided_by <> 'provider' AND state_since > now() - interval '1 hour')
INSERT INTO idemesh.inquiries AS i (key_hash, key_parts, due)
SELECT DISTINCT hash, c.key_parts, now() FROM changed c, idemesh.key_hash(c.key_parts) hash
WHERE idemesh.asks_provider(c.key_parts)
  AND NOT EXISTS (SELECT FROM idemesh.inquiries known WHERE known.key_hash = hash AND (known.waiting_for <> '' OR known.settled_at >= c.state_since) OFFSET 0)
ON CONFLICT (key_hash) DO UPDATE SET due = excluded.due, wakes = i.wakes + 1

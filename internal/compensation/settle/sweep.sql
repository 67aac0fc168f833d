-- Has the provider asked about each open item that has changed since its key was settled. The first test lets an index find those.
INSERT INTO idemesh.inquiries AS i (key_hash, key_parts, due)
SELECT DISTINCT hash, c.key_parts, now() FROM idemesh.compensations c, idemesh.key_hash(c.key_parts) hash
WHERE (c.state IN ('queued', 'held', 'dead') OR c.overturned) AND c.state NOT IN ('done', 'dismissed') AND NOT EXISTS (
    SELECT FROM idemesh.inquiries known WHERE known.key_hash = hash AND (known.waiting_for <> '' OR known.settled_at >= c.state_since) OFFSET 0)
ON CONFLICT (key_hash) DO UPDATE SET due = excluded.due, wakes = i.wakes + 1

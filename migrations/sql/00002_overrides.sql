-- Every failover override that was set or cleared, as far as this region has
-- heard. Rows are only added. The newest for a region is the one that counts.
CREATE TABLE idemesh.override_events (
    id          text COLLATE "C" PRIMARY KEY,
    from_region text NOT NULL,
    -- NULL clears the override.
    to_region   text,
    reason      text NOT NULL,
    author      text NOT NULL,
    set_in      text NOT NULL,
    set_at      timestamptz NOT NULL,
    expires_at  timestamptz
);

-- The overrides in force. Two sides of a partition can set a loop between
-- them; its oldest override is then left out, as the agents leave it out.
CREATE VIEW idemesh.overrides AS
WITH RECURSIVE live AS (
    SELECT * FROM (SELECT DISTINCT ON (from_region) * FROM idemesh.override_events
                   ORDER BY from_region, set_at DESC, id DESC) newest
    WHERE to_region IS NOT NULL AND (expires_at IS NULL OR expires_at > statement_timestamp())
), through_newer AS (
    SELECT id, set_at, from_region, to_region AS reached FROM live
    UNION
    SELECT t.id, t.set_at, t.from_region, l.to_region
    FROM through_newer t JOIN live l ON l.from_region = t.reached AND (l.set_at, l.id) > (t.set_at, t.id)
)
SELECT from_region, to_region, reason, author, set_in, set_at, expires_at FROM live
WHERE id NOT IN (SELECT id FROM through_newer WHERE reached = from_region);

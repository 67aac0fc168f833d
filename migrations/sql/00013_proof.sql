-- What a new verdict says against an item that was sent, or NULL if it would not have stopped it. The reasons of
-- in_doubt all mean the same. Clocks that differ now say nothing of a race from when they agreed.
-- The last two say only that there is no proof, which earlier releases did not ask for.
CREATE OR REPLACE FUNCTION idemesh.later_verdict(sent_kind text, sent_reason text, kind text, reason text) RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE WHEN reason = 'withdrawn' THEN reason
                WHEN kind <> sent_kind THEN kind
                WHEN kind <> 'in_doubt' AND reason NOT IN (sent_reason, 'plain', 'restored', 'region_removed', 'order_unknown', 'effect_missing', 'unmapped_state') THEN reason END
$$;

-- The count that a decision on many items was taken on. With it, a repeated call can say what the earlier ones did.
ALTER TABLE idemesh.audit ADD COLUMN selection text;
CREATE INDEX audit_by_selection ON idemesh.audit (selection) WHERE selection IS NOT NULL;

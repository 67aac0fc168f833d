-- An item goes out by itself only if both rows name their effect. Earlier releases queued a duplicate
-- without table.effect, and their agents go on doing so between this migration and their own upgrade.
CREATE FUNCTION idemesh.hold_unproven() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    mapping jsonb := (SELECT r.mapping FROM idemesh.region r);
BEGIN
    IF mapping ->> 'effect' = '' THEN
        NEW.state := 'held';
        NEW.reason := CASE concat(mapping #>> '{state,column}', mapping #>> '{state,completed_if_set}') WHEN '' THEN 'unmapped_state' ELSE 'effect_missing' END;
    END IF;
    RETURN NEW;
END $$;
CREATE TRIGGER hold_unproven BEFORE INSERT OR UPDATE ON idemesh.compensations FOR EACH ROW
    WHEN (NEW.reason = 'plain' AND NEW.state IN ('queued', 'dead') AND current_setting('idemesh.merging', true) = 'on')
    EXECUTE FUNCTION idemesh.hold_unproven();

-- What a new verdict says against an item that was sent, or NULL if it would not have stopped it. The reasons of
-- in_doubt all mean the same. The last two say only that there is no proof, which earlier releases did not ask for.
CREATE OR REPLACE FUNCTION idemesh.later_verdict(sent_kind text, sent_reason text, kind text, reason text) RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE WHEN reason = 'withdrawn' THEN reason
                WHEN kind <> sent_kind THEN kind
                WHEN kind <> 'in_doubt' AND reason NOT IN (sent_reason, 'plain', 'restored', 'region_removed', 'effect_missing', 'unmapped_state') THEN reason END
$$;

SET LOCAL idemesh.merging = on;
UPDATE idemesh.compensations SET judged_at = clock_timestamp()
WHERE reason = 'plain' AND state IN ('queued', 'dead') AND (SELECT mapping ->> 'effect' FROM idemesh.region) = '';

-- What an earlier mapping took for a result may have been a claim. compensation.deliver_held must not send it either.
CREATE OR REPLACE FUNCTION idemesh.hold_for_new_mapping() RETURNS void
BEGIN ATOMIC
    UPDATE idemesh.compensations SET state = 'held', reason = 'mapping_changed', decided_by = NULL, judged_at = clock_timestamp()
    WHERE reason IN ('plain', 'effect_missing') AND state IN ('queued', 'dead', 'held') AND coalesce(decided_by, 'compensation.deliver_held') = 'compensation.deliver_held';
END;

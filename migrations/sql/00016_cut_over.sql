-- Removes what the triggers and the peers' slots needed, and has delivery go by the ledger and the provider.
-- From this commit on, no earlier release can use the database.

DROP PUBLICATION IF EXISTS idemesh_inserts, idemesh_updates;

-- The triggers go with their functions.
DO $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY ARRAY(
        SELECT oid::regprocedure::text FROM pg_proc WHERE pronamespace = 'idemesh'::regnamespace AND proname <> ALL ('{
            horizon, track_compensation, awaited_peers, claim_compensation, server, track_peer, later_verdict,
            redact_path, redact, redact_copies, lineage, key_hash, columns_now}'))
    LOOP
        EXECUTE 'DROP FUNCTION IF EXISTS ' || name || ' CASCADE';
    END LOOP;
END $$;
DROP SEQUENCE idemesh.claims_seen, idemesh.last_deletion;

-- Forgetting how far a peer was heard is no word from it. A restored copy would otherwise pass for one that a peer has confirmed.
CREATE OR REPLACE TRIGGER track BEFORE UPDATE ON idemesh.peers FOR EACH ROW
    WHEN (NEW.caught_up_at IS DISTINCT FROM OLD.caught_up_at AND NEW.caught_up_at IS NOT NULL) EXECUTE FUNCTION idemesh.track_peer();

INSERT INTO idemesh.readers SELECT reader, '', written, acknowledged FROM idemesh.markers;
UPDATE idemesh.peers p SET caught_up_at = NULL, resync = NULL,
    -- The database has been restored or promoted since the earlier release last read this peer.
    recovery_owed = coalesce(NOT starts_with(idemesh.lineage(), nullif(lineage::jsonb ->> 'local', '') || '/')
                             OR (lineage::jsonb ->> 'local_schema')::oid <> 'idemesh.peers'::regclass::oid, false),
    horizon = least(heard, coalesce((SELECT acknowledged FROM idemesh.readers r WHERE r.region = p.region), 0));
UPDATE idemesh.region SET format = 3, lost_until = (SELECT coalesce(max(lost_until), 0) FROM idemesh.peers);
ALTER TABLE idemesh.peers DROP lineage, DROP lsn, DROP applied_xid, DROP marker_seq, DROP resync_after, DROP skip_to, DROP lost_until;
ALTER TABLE idemesh.region DROP truncations, DROP columns_seen, DROP reads_format;

-- The region's own columns for a table stay, empty, so that an earlier release can still read the format beside them.
INSERT INTO idemesh.tables (label, mapping, created, adopted) SELECT 'default', mapping, table_created, adopted FROM idemesh.region;
UPDATE idemesh.region SET mapping = '{}', table_created = false;

-- The label of the table that some key_parts belong to: see keytable.Key.
CREATE FUNCTION idemesh.label_of(parts text[]) RETURNS text LANGUAGE sql IMMUTABLE
RETURN CASE WHEN cardinality(parts) > 1 AND starts_with(parts[cardinality(parts)], chr(30) || 'table:') THEN substr(parts[cardinality(parts)], 8) ELSE 'default' END;

CREATE INDEX compensations_by_table ON idemesh.compensations (idemesh.label_of(key_parts), created_at, seq);
CREATE INDEX conflicts_by_table ON idemesh.conflicts (idemesh.label_of(key_parts), detected_at, seq);
ALTER TABLE idemesh.evidence ADD COLUMN label text NOT NULL DEFAULT 'default';

-- ledger.table_id for the key_parts of an item, or NULL if this region does not have its table.
CREATE FUNCTION idemesh.table_id(parts text[]) RETURNS smallint
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (SELECT id FROM idemesh.tables WHERE label = idemesh.label_of(parts));
END $$;

-- The mapping that a table has, or last had.
CREATE FUNCTION idemesh.mapping_of(of_label text) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN coalesce((SELECT mapping FROM idemesh.tables WHERE label = of_label),
                    (SELECT mapping FROM idemesh.removed_tables WHERE label = of_label ORDER BY id DESC LIMIT 1));
END $$;

CREATE OR REPLACE FUNCTION idemesh.redact_copies() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    entries jsonb;
BEGIN
    IF TG_TABLE_NAME = 'evidence' THEN
        NEW."row" := coalesce(idemesh.redact(NEW."row", idemesh.mapping_of(NEW.label) -> 'redact'), NEW."row");
    ELSE
        entries := idemesh.mapping_of(idemesh.label_of(NEW.key_parts)) -> 'redact';
        NEW.loser := jsonb_set_lax(NEW.loser, '{row}', idemesh.redact(NEW.loser -> 'row', entries), false, 'return_target');
        NEW.winner := jsonb_set_lax(NEW.winner, '{row}', idemesh.redact(NEW.winner -> 'row', entries), false, 'return_target');
    END IF;
    RETURN NEW;
END $$;

-- The time up to which this region has captured its own writes, has heard every peer, and has been heard by each.
-- While it reads a peer from the start, as for a table that it has added, it may lack versions of any age.
CREATE FUNCTION idemesh.own_horizon() RETURNS bigint
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN least((SELECT clock FROM idemesh.capture), (SELECT min(gap_from) FROM idemesh.tables WHERE gap <> 'closed'),
                 (SELECT min(CASE WHEN p.resync IS NULL THEN least(p.heard, coalesce(r.acknowledged, 0)) ELSE 0 END)
                  FROM idemesh.peers p LEFT JOIN idemesh.readers r USING (region)));
END $$;

-- What ended before the horizon may be forgotten: every region has heard every other past it.
CREATE OR REPLACE FUNCTION idemesh.horizon() RETURNS bigint
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN greatest((SELECT adopted FROM idemesh.region), least(idemesh.own_horizon(), (SELECT min(p.horizon) FROM idemesh.peers p)));
END $$;

-- The same for one table. It stays at the table's adoption while some region lacks the table, and until
-- the first scan has ended: that may find a row whose deletion has come from a peer.
CREATE FUNCTION idemesh.table_horizon(of_label text) RETURNS bigint
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN (SELECT greatest(adopted, CASE WHEN source <> '' AND gap <> 'adoption' AND NOT EXISTS (SELECT FROM idemesh.peers p WHERE label <> ALL (p.tables)) THEN idemesh.horizon() END)
            FROM idemesh.tables WHERE label = of_label);
END $$;

-- What an earlier mapping took for a result may have been a claim. compensation.deliver_held must not send it either.
CREATE FUNCTION idemesh.hold_for_new_mapping(of_label text) RETURNS void
BEGIN ATOMIC
    UPDATE idemesh.compensations SET state = 'held', reason = 'mapping_changed', decided_by = NULL, judged_at = clock_timestamp()
    WHERE reason IN ('plain', 'effect_missing') AND state IN ('queued', 'dead', 'held') AND coalesce(decided_by, 'compensation.deliver_held') = 'compensation.deliver_held'
      AND idemesh.label_of(key_parts) = of_label;
END;

-- Whether a merge of the key could still come to a verdict.
CREATE FUNCTION idemesh.contested(parts text[]) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN to_regclass('idemesh.earlier_hidden') IS NOT NULL
        -- A table that was removed here may be added again, and a peer that has kept it then sends its versions.
        OR NOT EXISTS (SELECT FROM idemesh.tables WHERE label = idemesh.label_of(parts) AND source <> '')
           AND EXISTS (SELECT FROM idemesh.peers p WHERE idemesh.label_of(parts) = ANY (p.tables) AND idemesh.label_of(parts) IN (SELECT label FROM idemesh.removed_tables))
        OR EXISTS (SELECT FROM idemesh.ledger l WHERE l.table_id = idemesh.table_id(parts) AND l.key_hash = idemesh.key_hash(parts)
                   AND (l.forget IS NOT NULL OR l.waits IS NOT NULL));
END $$;

ALTER TABLE idemesh.region
    -- Whether compensation.provider and compensation.observe are set, as the last agent to lead had them.
    ADD COLUMN provider boolean NOT NULL DEFAULT false,
    ADD COLUMN observe  boolean NOT NULL DEFAULT false,
    -- When a restore was last noticed. The application may have written to the lost history until then.
    ADD COLUMN restored_at bigint NOT NULL DEFAULT 0;

ALTER TABLE idemesh.compensations
    -- An item with an effect is about that effect, and not about an execution. Both are as the provider listed them.
    ADD COLUMN effect     jsonb,
    ADD COLUMN standing   jsonb,
    -- When the provider last showed that it may go out, and the ledger.seq of its key then. Each attempt uses that up.
    ADD COLUMN proven_at  timestamptz,
    ADD COLUMN proven_seq bigint,
    ADD COLUMN undo_id    text,
    -- Only a person can queue it, as after a trial.
    ADD COLUMN manual     boolean NOT NULL DEFAULT false;

-- Whether the provider is asked about a key. It is not in a table that names no effect, or that this region does not have.
CREATE FUNCTION idemesh.asks_provider(parts text[]) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN EXISTS (SELECT FROM idemesh.region r, idemesh.tables t WHERE r.provider AND t.label = idemesh.label_of(parts) AND t.mapping ->> 'effect' <> '');
END $$;

-- What an item undoes: the provider's effect, or else the one that the loser's row names. NULL if there is none.
CREATE FUNCTION idemesh.effect_of(parts text[], effect jsonb, side jsonb) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    mapped text := idemesh.mapping_of(idemesh.label_of(parts)) ->> 'effect';
    path text[] := string_to_array(mapped, '.');
    id text := side -> 'row' ->> mapped;
    -- The column may hold its JSON as text or as bytes.
    document text := side -> 'row' ->> path[1];
BEGIN
    IF id IS NULL AND cardinality(path) > 1 THEN
        id := (CASE WHEN starts_with(document, '\x') THEN convert_from(document::bytea, 'UTF8') ELSE document END)::json #>> path[2:];
    END IF;
    RETURN coalesce(effect, CASE WHEN id <> '' THEN jsonb_build_object('id', id) END);
EXCEPTION WHEN data_exception THEN
    RETURN effect;
END $$;

-- Each queued item and what keeps it from going out, or NULL if nothing does.
-- Webhook and SQL delivery both ask here.
CREATE OR REPLACE VIEW idemesh.gate AS
SELECT c.id, c.seq, c.key_parts, c.due_at, CASE
    WHEN c.leased_until > statement_timestamp() THEN 'answer'
    WHEN EXISTS (SELECT FROM idemesh.compensations WHERE receiver_gone AND state = 'dead') THEN 'receiver'
    WHEN c.judged_at >= (SELECT min(heard_until) FROM idemesh.awaited_peers()) THEN 'peers'
    WHEN c.rival_pending THEN 'rival'
    WHEN c.due_at > statement_timestamp() THEN 'backoff'
    -- A write that capture has not read may change the verdict. A running agent moves its clock every second.
    WHEN (SELECT to_timestamp(clock / 1e6) NOT BETWEEN statement_timestamp() - interval '3 s' AND statement_timestamp() + interval '3 s' FROM idemesh.capture)
      OR greatest(c.judged_at, (SELECT started FROM idemesh.capture)) > (SELECT to_timestamp(clock / 1e6) FROM idemesh.capture)
      OR NOT EXISTS (SELECT FROM pg_replication_slots WHERE active
                     AND slot_name = 'idemesh_' || left(encode(sha256(convert_to(current_database(), getdatabaseencoding())), 'hex'), 12))
      OR EXISTS (SELECT FROM idemesh.tables WHERE gap <> 'closed') THEN 'capture'
    -- OFFSET keeps these look-ups by key.
    WHEN EXISTS (SELECT FROM idemesh.requests r WHERE r.key_hash = idemesh.key_hash(c.key_parts) AND r.kind <> 'judge' OFFSET 0)
      OR EXISTS (SELECT FROM idemesh.ledger l WHERE l.table_id = idemesh.table_id(c.key_parts) AND l.key_hash = idemesh.key_hash(c.key_parts)
                 AND (l.stuck_since IS NOT NULL OR l.due <= extract(epoch FROM statement_timestamp()) * 1000000) OFFSET 0) THEN 'merge'
    -- No effect goes out under two ids.
    WHEN c.effect IS NULL AND EXISTS (
        SELECT FROM idemesh.compensations own WHERE own.key_parts = c.key_parts AND CASE WHEN own.effect IS NOT NULL AND (own.state <> 'dismissed' OR own.attempts > 0)
            THEN own.effect -> 'id' = idemesh.effect_of(c.key_parts, NULL, c.loser) -> 'id' END OFFSET 0) THEN 'own_item'
    -- Once its table is removed, an item can get no proof, and a person's approval must do.
    WHEN c.effect IS NOT NULL AND (SELECT provider FROM idemesh.region) AND (c.decided_by IS NULL OR idemesh.asks_provider(c.key_parts))
     AND (c.proven_at > statement_timestamp() - interval '1 min' AND c.proven_seq = (
        SELECT l.seq FROM idemesh.ledger l WHERE l.table_id = idemesh.table_id(c.key_parts) AND l.key_hash = idemesh.key_hash(c.key_parts))) IS NOT TRUE THEN 'provider'
    END AS waiting_for
FROM idemesh.compensations c WHERE c.state = 'queued';

DROP TABLE idemesh.markers, idemesh.revisits;

-- The agent moves these rows into the ledger, and then calls the function. If that cannot drop the tables, the next leader calls it again.
ALTER TABLE idemesh.executions RENAME TO earlier_hidden;
CREATE FUNCTION idemesh.drop_earlier() RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET lock_timeout = '2s' AS $$
BEGIN
    DROP TABLE IF EXISTS idemesh.earlier_hidden, idemesh.earlier_shown;
    DROP FUNCTION idemesh.drop_earlier();
EXCEPTION WHEN lock_not_available OR dependent_objects_still_exist THEN
    NULL;
END $$;
REVOKE ALL ON FUNCTION idemesh.drop_earlier FROM PUBLIC;
SELECT idemesh.drop_earlier() WHERE NOT EXISTS (TABLE idemesh.region);

-- An item goes out by itself only if both rows name their effect.
UPDATE idemesh.compensations SET state = 'held', judged_at = clock_timestamp(),
    reason = CASE concat(mapping #>> '{state,column}', mapping #>> '{state,completed_if_set}') WHEN '' THEN 'unmapped_state' ELSE 'effect_missing' END
FROM idemesh.tables WHERE reason = 'plain' AND state IN ('queued', 'dead') AND mapping ->> 'effect' = '';

-- PostgreSQL database dump
-- Dumped from database version 15.20 (Debian 15.20-0+deb12u1)
-- Dumped by pg_dump version 15.20 (Debian 15.20-0+deb12u1)
SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE SCHEMA idemesh;
ALTER SCHEMA idemesh OWNER TO owner;
CREATE FUNCTION idemesh.announce_stale() RETURNS trigger
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        PERFORM pg_notify('idemesh_stale', '');
    ELSIF OLD.idemesh_flags & 3 = 2 AND OLD.idemesh_expiry > date_part('epoch', clock_timestamp()) * 1000000 THEN
        PERFORM pg_notify('idemesh_stale', OLD.idemesh_born || ' ' || OLD.idemesh_edit);
    END IF;
    RETURN NULL;
END $$;
ALTER FUNCTION idemesh.announce_stale() OWNER TO owner;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE public.idempotency_keys (
    tenant_id text NOT NULL,
    scope text NOT NULL,
    key text NOT NULL,
    request_hash text NOT NULL,
    response jsonb,
    status_code smallint,
    state text DEFAULT 'pending'::text NOT NULL,
    created_at timestamp with time zone DEFAULT now() NOT NULL,
    expires_at timestamp with time zone NOT NULL,
    response_headers jsonb,
    response_body bytea,
    if_lost text,
    doubt text,
    idemesh_origin text,
    idemesh_born bigint,
    idemesh_stamp bigint,
    idemesh_edit bigint,
    idemesh_editor text,
    idemesh_expiry bigint,
    idemesh_floor bigint,
    idemesh_flags smallint,
    idemesh_extra jsonb
);
ALTER TABLE public.idempotency_keys OWNER TO owner;
CREATE FUNCTION idemesh.app_effect_may_differ(a public.idempotency_keys, b public.idempotency_keys) RETURNS boolean
    LANGUAGE sql STABLE
    RETURN (((a).response)::text <> ((b).response)::text);
ALTER FUNCTION idemesh.app_effect_may_differ(a public.idempotency_keys, b public.idempotency_keys) OWNER TO owner;
CREATE FUNCTION idemesh.app_expiry_changed(a public.idempotency_keys, b public.idempotency_keys) RETURNS boolean
    LANGUAGE sql STABLE
    RETURN ((a).expires_at IS DISTINCT FROM (b).expires_at);
ALTER FUNCTION idemesh.app_expiry_changed(a public.idempotency_keys, b public.idempotency_keys) OWNER TO owner;
CREATE FUNCTION idemesh.app_key(r public.idempotency_keys) RETURNS text[]
    LANGUAGE sql STABLE
    RETURN ARRAY[(r).tenant_id, (r).scope, (r).key];
ALTER FUNCTION idemesh.app_key(r public.idempotency_keys) OWNER TO owner;
CREATE FUNCTION idemesh.app_stamps(r public.idempotency_keys) RETURNS TABLE(origin text, born bigint, stamp bigint, edit bigint, editor text, expiry bigint, floor bigint, flags smallint)
    LANGUAGE sql STABLE
    BEGIN ATOMIC
 SELECT COALESCE((r).idemesh_origin, 'a'::text) AS "coalesce",
     COALESCE((r).idemesh_born, (LEAST(GREATEST((date_part('epoch'::text, (r).created_at) * (1000000)::double precision), (0)::double precision), ('1798777899099966'::bigint)::double precision))::bigint) AS "coalesce",
     COALESCE((r).idemesh_stamp, (1)::bigint) AS "coalesce",
     COALESCE((r).idemesh_edit, (1)::bigint) AS "coalesce",
     COALESCE((r).idemesh_editor, ''::text) AS "coalesce",
     COALESCE((r).idemesh_expiry, (GREATEST(LEAST((date_part('epoch'::text, (r).expires_at) * (1000000)::double precision), ('9000000000000000000'::bigint)::double precision), (1)::double precision))::bigint) AS "coalesce",
     COALESCE((r).idemesh_floor, (0)::bigint) AS "coalesce",
     COALESCE((r).idemesh_flags, ((16 +
         CASE
             WHEN ((r).state = 'completed'::text) THEN 2
             WHEN ((r).state = 'failed'::text) THEN 1
             ELSE 0
         END))::smallint) AS "coalesce";
END;
ALTER FUNCTION idemesh.app_stamps(r public.idempotency_keys) OWNER TO owner;
CREATE FUNCTION idemesh.app_columns() RETURNS boolean
    LANGUAGE sql STABLE
    RETURN (EXISTS (SELECT t.idemesh_extra, idemesh.app_key(t.*) AS app_key, idemesh.app_expiry_changed(t.*, t.*) AS app_expiry_changed, idemesh.app_effect_may_differ(t.*, t.*) AS app_effect_may_differ FROM public.idempotency_keys t, LATERAL idemesh.app_stamps(t.*) app_stamps(origin, born, stamp, edit, editor, expiry, floor, flags)));
ALTER FUNCTION idemesh.app_columns() OWNER TO owner;
CREATE FUNCTION idemesh.app_expiry(r public.idempotency_keys, idemesh_start bigint) RETURNS bigint
    LANGUAGE sql STABLE
    RETURN (GREATEST(LEAST((date_part('epoch'::text, (r).expires_at) * (1000000)::double precision), ('9000000000000000000'::bigint)::double precision), (1)::double precision))::bigint;
ALTER FUNCTION idemesh.app_expiry(r public.idempotency_keys, idemesh_start bigint) OWNER TO owner;
CREATE FUNCTION idemesh.app_expired(r public.idempotency_keys, clock bigint) RETURNS boolean
    LANGUAGE sql STABLE
    RETURN (LEAST((r).idemesh_expiry, idemesh.app_expiry(r, clock)) <= clock);
ALTER FUNCTION idemesh.app_expired(r public.idempotency_keys, clock bigint) OWNER TO owner;
CREATE FUNCTION idemesh.app_key_json(r public.idempotency_keys) RETURNS jsonb
    LANGUAGE sql STABLE
    RETURN jsonb_build_object('tenant_id', (r).tenant_id, 'scope', (r).scope, 'key', (r).key);
ALTER FUNCTION idemesh.app_key_json(r public.idempotency_keys) OWNER TO owner;
CREATE FUNCTION idemesh.app_readable() RETURNS boolean
    LANGUAGE sql STABLE
    RETURN has_table_privilege(('public.idempotency_keys'::regclass)::oid, 'SELECT'::text);
ALTER FUNCTION idemesh.app_readable() OWNER TO owner;
CREATE FUNCTION idemesh.app_same_key(a public.idempotency_keys, b public.idempotency_keys) RETURNS boolean
    LANGUAGE sql STABLE
    RETURN (((a).tenant_id = (b).tenant_id) AND ((a).scope = (b).scope) AND ((a).key = (b).key));
ALTER FUNCTION idemesh.app_same_key(a public.idempotency_keys, b public.idempotency_keys) OWNER TO owner;
CREATE FUNCTION idemesh.app_state(r public.idempotency_keys) RETURNS integer
    LANGUAGE sql STABLE
    RETURN CASE WHEN ((r).state = 'completed'::text) THEN 2 WHEN ((r).state = 'failed'::text) THEN 1 ELSE 0 END;
ALTER FUNCTION idemesh.app_state(r public.idempotency_keys) OWNER TO owner;
CREATE FUNCTION idemesh.app_state_changed(a public.idempotency_keys, b public.idempotency_keys) RETURNS boolean
    LANGUAGE sql STABLE
    RETURN ((a).state IS DISTINCT FROM (b).state);
ALTER FUNCTION idemesh.app_state_changed(a public.idempotency_keys, b public.idempotency_keys) OWNER TO owner;
CREATE FUNCTION idemesh.app_stored(idemesh_row public.idempotency_keys) RETURNS TABLE(origin text, born bigint, stamp bigint, edit bigint, editor text, expiry bigint, floor bigint, flags smallint)
    LANGUAGE sql STABLE
    BEGIN ATOMIC
 SELECT COALESCE(t.idemesh_origin, 'a'::text) AS "coalesce",
     COALESCE(t.idemesh_born, (LEAST(GREATEST((date_part('epoch'::text, t.created_at) * (1000000)::double precision), (0)::double precision), ('1798777899099966'::bigint)::double precision))::bigint) AS "coalesce",
     COALESCE(t.idemesh_stamp, (1)::bigint) AS "coalesce",
     COALESCE(t.idemesh_edit, (1)::bigint) AS "coalesce",
     COALESCE(t.idemesh_editor, ''::text) AS "coalesce",
     COALESCE(t.idemesh_expiry, (GREATEST(LEAST((date_part('epoch'::text, t.expires_at) * (1000000)::double precision), ('9000000000000000000'::bigint)::double precision), (1)::double precision))::bigint) AS "coalesce",
     COALESCE(t.idemesh_floor, (0)::bigint) AS "coalesce",
     COALESCE(t.idemesh_flags, ((16 +
         CASE
             WHEN (t.state = 'completed'::text) THEN 2
             WHEN (t.state = 'failed'::text) THEN 1
             ELSE 0
         END))::smallint) AS "coalesce"
    FROM public.idempotency_keys t
   WHERE ((t.tenant_id = (app_stored.idemesh_row).tenant_id) AND (t.scope = (app_stored.idemesh_row).scope) AND (t.key = (app_stored.idemesh_row).key));
END;
ALTER FUNCTION idemesh.app_stored(idemesh_row public.idempotency_keys) OWNER TO owner;
CREATE FUNCTION idemesh.image(anyelement) RETURNS text
    LANGUAGE sql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET "DateStyle" TO 'ISO, YMD'
    SET "TimeZone" TO 'UTC'
    SET "IntervalStyle" TO 'postgres'
    SET bytea_output TO 'hex'
    SET extra_float_digits TO '3'
    SET lc_monetary TO 'C'
    AS $_$SELECT $1::text$_$;
ALTER FUNCTION idemesh.image(anyelement) OWNER TO owner;
CREATE FUNCTION idemesh.app_written(idemesh_since bigint) RETURNS TABLE(key_parts text[], origin text, born bigint, stamp bigint, edit bigint, editor text, expiry bigint, floor bigint, flags smallint, image text)
    LANGUAGE sql STABLE
    BEGIN ATOMIC
 SELECT idemesh.app_key(t.*) AS app_key,
     t.idemesh_origin,
     t.idemesh_born,
     t.idemesh_stamp,
     t.idemesh_edit,
     t.idemesh_editor,
     t.idemesh_expiry,
     t.idemesh_floor,
     t.idemesh_flags,
     idemesh.image(t.*) AS image
    FROM public.idempotency_keys t
   WHERE ((t.idemesh_editor = 'a'::text) AND (t.idemesh_edit > app_written.idemesh_since));
END;
ALTER FUNCTION idemesh.app_written(idemesh_since bigint) OWNER TO owner;
CREATE FUNCTION idemesh.as_saved(changed anyelement, OUT saved anyelement) RETURNS anyelement
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
BEGIN
    saved := changed.idemesh_extra #>> '{}';
END $$;
ALTER FUNCTION idemesh.as_saved(changed anyelement, OUT saved anyelement) OWNER TO owner;
CREATE FUNCTION idemesh.awaited_peers(OUT region text, OUT heard_until timestamp with time zone) RETURNS SETOF record
    LANGUAGE plpgsql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET jit TO 'off'
    AS $$
DECLARE
    here text := idemesh.server();
BEGIN
    RETURN QUERY
    SELECT p.region, CASE WHEN p.heard_on = here AND p.resync IS NULL AND p.caught_up_at <= clock_timestamp() THEN p.caught_up_at ELSE '-infinity' END
    FROM idemesh.peers p WHERE p.region NOT IN (
        SELECT o.from_region FROM idemesh.overrides o
        WHERE o.set_at > pg_postmaster_start_time() OR EXISTS (SELECT FROM idemesh.peers other WHERE other.heard_on = here));
END $$;
ALTER FUNCTION idemesh.awaited_peers(OUT region text, OUT heard_until timestamp with time zone) OWNER TO owner;
CREATE FUNCTION idemesh.before_truncate() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
#variable_conflict use_variable
DECLARE
    -- A write is stamped before it commits; allow a minute between the two.
    unsent bigint := idemesh.horizon() - 60000000;
    names  text[] := idemesh.column_names(TG_RELID);
BEGIN
    IF idemesh.app_readable() THEN
        WITH kept AS (
            INSERT INTO idemesh.executions (key_parts, origin, born, stamp, edit, editor, expiry, floor, flags, image, columns)
            SELECT w.*, names FROM idemesh.app_written(unsent) w
            RETURNING key_parts)
        INSERT INTO idemesh.revisits (key_parts, due) SELECT kept.key_parts, 0 FROM kept;
    END IF;
    UPDATE idemesh.region SET truncations = truncations + 1;
    RETURN NULL;
END $$;
ALTER FUNCTION idemesh.before_truncate() OWNER TO owner;
CREATE FUNCTION idemesh.claim_compensation(except_ids text[] DEFAULT '{}'::text[]) RETURNS TABLE(id text, kind text, reason text, key jsonb, loser jsonb, winner jsonb)
    LANGUAGE sql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET jit TO 'off'
    AS $$
    WITH claimed AS (
        UPDATE idemesh.compensations c SET state = 'done', attempts = c.attempts + 1
        WHERE c.id = (SELECT g.id FROM idemesh.gate g WHERE g.waiting_for IS NULL AND array_position(except_ids, g.id) IS NULL
                      ORDER BY g.due_at, g.seq LIMIT 1 FOR NO KEY UPDATE SKIP LOCKED)
        RETURNING c.*
    ), recorded AS (
        INSERT INTO idemesh.attempts (compensation_id, number, via, kind, reason, finished_at, outcome, detail)
        SELECT c.id, c.attempts, 'sql', c.kind, c.reason, clock_timestamp(), 'delivered', 'claimed by ' || session_user FROM claimed c
    )
    SELECT c.id, c.kind, c.reason, c.key, c.loser, c.winner FROM claimed c
$$;
ALTER FUNCTION idemesh.claim_compensation(except_ids text[]) OWNER TO owner;
CREATE FUNCTION idemesh.column_names(relation oid) RETURNS text[]
    LANGUAGE sql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $_$SELECT array_agg(attname::text ORDER BY attnum) FROM pg_attribute WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped$_$;
ALTER FUNCTION idemesh.column_names(relation oid) OWNER TO owner;
CREATE FUNCTION idemesh.delete_row(old anyelement, wanted text[], relation oid, clock bigint, moment bigint, contested boolean, doubt text) RETURNS boolean
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
DECLARE
    completed boolean := old.idemesh_flags & 3 = 2;
BEGIN
    IF old.idemesh_expiry > clock THEN
        IF completed AND doubt IS NOT NULL THEN
            INSERT INTO idemesh.evidence (compensation_id, operation) VALUES (doubt, 'delete');
            RAISE WARNING 'idemesh: the row was kept: another region completed this key while an execution here is in doubt';
            RETURN false;
        END IF;
        -- A result without an expiry ends with its deletion, so it is no rival of a later insert even without a floor.
        IF completed AND (old.idemesh_expiry < 9000000000000000000 OR moment > clock) THEN
            PERFORM idemesh.note_deletion();
        END IF;
        -- Deleting a result frees the key, and so does `idemesh keys release`. A handler that gives up its own row frees no more than that.
        IF completed AND contested THEN
            PERFORM idemesh.end_hidden(old, wanted, '{1,2}', moment);
        ELSIF contested AND current_setting('idemesh.releasing', true) = 'on' THEN
            PERFORM idemesh.end_hidden(old, wanted, '{1}', moment);
        END IF;
    END IF;
    PERFORM idemesh.remove_row(old, wanted, relation, clock, moment, contested);
    RETURN true;
END $$;
ALTER FUNCTION idemesh.delete_row(old anyelement, wanted text[], relation oid, clock bigint, moment bigint, contested boolean, doubt text) OWNER TO owner;
CREATE FUNCTION idemesh.deletion_unseen() RETURNS boolean
    LANGUAGE plpgsql
    AS $$
BEGIN
    RETURN coalesce(pg_sequence_last_value('idemesh.last_deletion'), 0)
        BETWEEN pg_snapshot_xmin(pg_current_snapshot())::text::bigint AND pg_snapshot_xmax(pg_current_snapshot())::text::bigint + 100000;
END $$;
ALTER FUNCTION idemesh.deletion_unseen() OWNER TO owner;
CREATE FUNCTION idemesh.end_execution(old record, wanted text[], relation oid, moment bigint) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    old.idemesh_edit := moment;
    old.idemesh_editor := 'a';
    old.idemesh_flags := old.idemesh_flags | 4;
    PERFORM idemesh.hide(old, wanted, relation);
    INSERT INTO idemesh.revisits (key_parts, due) VALUES (wanted, 0);
END $$;
ALTER FUNCTION idemesh.end_execution(old record, wanted text[], relation oid, moment bigint) OWNER TO owner;
CREATE FUNCTION idemesh.end_hidden(old anyelement, wanted text[], states integer[], moment bigint) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    INSERT INTO idemesh.executions (key_parts, origin, born, stamp, edit, editor, expiry, floor, flags, columns, image)
    SELECT wanted, v.origin, v.born, v.stamp, moment, 'a', v.expiry, v.floor, v.flags | 4, v.columns, v.image
    FROM (SELECT DISTINCT ON (e.origin, e.born, e.stamp) e.* FROM idemesh.executions e
          WHERE e.key_parts = wanted AND (e.origin, e.born) <> (old.idemesh_origin, old.idemesh_born)
          ORDER BY e.origin, e.born, e.stamp, e.flags & 4 DESC, e.edit DESC, e.editor COLLATE "C" DESC) v
    WHERE v.flags & 4 = 0 AND v.flags & 3 = ANY (states);
END $$;
ALTER FUNCTION idemesh.end_hidden(old anyelement, wanted text[], states integer[], moment bigint) OWNER TO owner;
CREATE FUNCTION idemesh.finish_earlier(new anyelement, wanted text[]) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    WITH RECURSIVE ended AS (
        SELECT * FROM idemesh.executions e WHERE e.key_parts = wanted AND e.flags & 4 <> 0 AND e.flags & 3 <> 2
    ), earlier AS (
        SELECT * FROM ended e WHERE (e.editor, e.edit) = (new.idemesh_origin, new.idemesh_born)
        UNION SELECT e.* FROM ended e JOIN earlier successor ON (e.editor, e.edit) = (successor.origin, successor.born)
    )
    INSERT INTO idemesh.executions (key_parts, origin, born, stamp, edit, editor, expiry, floor, flags, columns, image)
    SELECT wanted, v.origin, v.born, v.stamp, new.idemesh_edit, 'a', v.expiry, v.floor, v.flags | 32, v.columns, v.image
    FROM earlier v;
END $$;
ALTER FUNCTION idemesh.finish_earlier(new anyelement, wanted text[]) OWNER TO owner;
CREATE FUNCTION idemesh.hand_over(old record, wanted text[], relation oid, moment bigint) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    old.idemesh_expiry := greatest(old.idemesh_expiry, moment + 1);
    PERFORM idemesh.end_execution(old, wanted, relation, moment);
END $$;
ALTER FUNCTION idemesh.hand_over(old record, wanted text[], relation oid, moment bigint) OWNER TO owner;
CREATE FUNCTION idemesh.hide(kept anyelement, wanted text[], relation oid) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    INSERT INTO idemesh.executions (key_parts, origin, born, stamp, edit, editor, expiry, floor, flags, columns, image)
    VALUES (wanted, kept.idemesh_origin, kept.idemesh_born, kept.idemesh_stamp, kept.idemesh_edit, kept.idemesh_editor,
            kept.idemesh_expiry, kept.idemesh_floor, kept.idemesh_flags, idemesh.column_names(relation), idemesh.image(kept));
END $$;
ALTER FUNCTION idemesh.hide(kept anyelement, wanted text[], relation oid) OWNER TO owner;
CREATE FUNCTION idemesh.history(subject anyelement, wanted text[], clock bigint, inserting boolean, OUT next_time bigint, OUT next_floor bigint, OUT contested boolean) RETURNS record
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
#variable_conflict use_variable
BEGIN
    SELECT greatest(clock, max(greatest(v.born, v.edit)) + 1),
           coalesce(max(v.edit) FILTER (WHERE v.flags & 3 = 2
               AND (v.expiry <= clock OR v.flags & 4 <> 0 OR NOT v.hidden AND inserting)), 0),
           coalesce(bool_or(v.hidden), false)
    INTO next_time, next_floor, contested
    FROM (SELECT origin, born, stamp, edit, editor, expiry, floor, flags, true AS hidden FROM idemesh.executions e WHERE e.key_parts = wanted
          UNION ALL
          SELECT *, false FROM idemesh.stored_if(CASE WHEN inserting THEN idemesh.must_read_table() ELSE idemesh.app_readable() END, subject)) v;
END $$;
ALTER FUNCTION idemesh.history(subject anyelement, wanted text[], clock bigint, inserting boolean, OUT next_time bigint, OUT next_floor bigint, OUT contested boolean) OWNER TO owner;
CREATE TABLE idemesh.compensations (
    id text NOT NULL,
    seq bigint NOT NULL,
    kind text NOT NULL,
    state text NOT NULL,
    reason text NOT NULL,
    key jsonb NOT NULL,
    key_parts text[] NOT NULL,
    loser jsonb NOT NULL,
    winner jsonb,
    created_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    judged_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    rival_pending boolean DEFAULT false NOT NULL,
    keep_until bigint NOT NULL,
    decided_by text,
    state_since timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    attempts integer DEFAULT 0 NOT NULL,
    tries integer DEFAULT 0 NOT NULL,
    trying_since timestamp with time zone,
    due_at timestamp with time zone DEFAULT '-infinity'::timestamp with time zone NOT NULL,
    leased_until timestamp with time zone DEFAULT '-infinity'::timestamp with time zone NOT NULL,
    later_verdict text,
    overturned boolean DEFAULT false NOT NULL,
    restored boolean DEFAULT false NOT NULL,
    receiver_gone boolean DEFAULT false NOT NULL,
    CONSTRAINT compensations_kind_check CHECK ((kind = ANY (ARRAY['duplicate'::text, 'payload_mismatch'::text, 'in_doubt'::text]))),
    CONSTRAINT compensations_state_check CHECK ((state = ANY (ARRAY['queued'::text, 'held'::text, 'done'::text, 'dead'::text, 'dismissed'::text])))
);
ALTER TABLE idemesh.compensations OWNER TO owner;
CREATE FUNCTION idemesh.hold_for_new_mapping() RETURNS void
    LANGUAGE sql
    BEGIN ATOMIC
 UPDATE idemesh.compensations SET state = 'held'::text, reason = 'mapping_changed'::text, judged_at = clock_timestamp()
   WHERE ((compensations.reason = 'plain'::text) AND (compensations.state = ANY (ARRAY['queued'::text, 'dead'::text])));
END;
ALTER FUNCTION idemesh.hold_for_new_mapping() OWNER TO owner;
CREATE FUNCTION idemesh.horizon() RETURNS bigint
    LANGUAGE plpgsql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET jit TO 'off'
    AS $$
BEGIN
    RETURN greatest(
        (SELECT adopted FROM idemesh.region),
        least((extract(epoch FROM clock_timestamp()) * 1000000)::bigint,
              (SELECT min(least(p.heard, coalesce(m.acknowledged, 0)))
               FROM idemesh.peers p LEFT JOIN idemesh.markers m ON m.reader = p.region)));
END $$;
ALTER FUNCTION idemesh.horizon() OWNER TO owner;
CREATE FUNCTION idemesh.item_in_doubt(wanted text[], clock bigint) RETURNS text
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    RETURN (SELECT c.id FROM idemesh.compensations c
        WHERE c.key_parts = wanted AND c.kind = 'in_doubt' AND c.reason NOT IN ('server_error', 'region_removed')
          -- An item sent without a person says nothing of whether its handler is gone.
          AND (c.state IN ('held', 'queued', 'dead') OR c.state = 'done' AND c.decided_by = 'compensation.deliver_held' AND c.keep_until > clock)
        ORDER BY c.created_at DESC LIMIT 1);
END $$;
ALTER FUNCTION idemesh.item_in_doubt(wanted text[], clock bigint) OWNER TO owner;
CREATE FUNCTION idemesh.known_horizon() RETURNS bigint
    LANGUAGE sql
    RETURN (COALESCE(NULLIF(current_setting('idemesh.horizon'::text, true), ''::text), set_config('idemesh.horizon'::text, (idemesh.horizon())::text, true)))::bigint;
ALTER FUNCTION idemesh.known_horizon() OWNER TO owner;
CREATE FUNCTION idemesh.later_verdict(sent_kind text, sent_reason text, kind text, reason text) RETURNS text
    LANGUAGE sql IMMUTABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
    SELECT CASE WHEN reason = 'withdrawn' THEN reason
                WHEN kind <> sent_kind THEN kind
                WHEN kind <> 'in_doubt' AND reason NOT IN (sent_reason, 'plain', 'restored', 'region_removed') THEN reason END
$$;
ALTER FUNCTION idemesh.later_verdict(sent_kind text, sent_reason text, kind text, reason text) OWNER TO owner;
CREATE FUNCTION idemesh.meaning(old anyelement, new anyelement, relation oid, clock bigint, in_doubt boolean) RETURNS text
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
DECLARE
    was     integer := old.idemesh_flags & 3;
    becomes integer := idemesh.app_state(new);
    own     boolean := old.idemesh_origin = 'a' AND old.idemesh_flags & 16 = 0;
    -- The application goes by now(), which is ahead of the clock if that was just stepped back.
    expired boolean := idemesh.app_expired(old, greatest(clock, (date_part('epoch', now()) * 1000000)::bigint));
    renewed boolean := idemesh.app_expiry_changed(old, new) AND idemesh.app_expiry(new, clock) > clock;
BEGIN
    IF was = 0 THEN
        RETURN CASE
            WHEN NOT own THEN 'takeover'
            -- One that ends after its expiry is a slow handler, not a new run.
            WHEN expired AND renewed AND becomes = 0 THEN 'reuse'
            WHEN old.idemesh_flags & 64 = 0 OR becomes <> 0 OR clock < old.idemesh_born + 1000000 THEN 'edit'
            WHEN idemesh.same_values(OLD, NEW, '{"doubt","if_lost","idemesh_origin","idemesh_born","idemesh_stamp","idemesh_edit","idemesh_editor","idemesh_expiry","idemesh_floor","idemesh_flags","idemesh_extra"}', relation) THEN 'edit'
            ELSE 'relock' END;
    ELSIF was = 1 THEN
        RETURN CASE
            WHEN expired AND renewed THEN 'reuse'
            WHEN NOT own OR in_doubt AND idemesh.app_state_changed(old, new) THEN 'takeover'
            -- With no claim before it, this may only be the late report of the run that was given up.
            WHEN becomes = 2 THEN 'takeover'
            WHEN becomes = 0 THEN 'retry'
            ELSE 'edit' END;
    END IF;
    RETURN CASE
        WHEN expired AND renewed AND idemesh.same_values(OLD, NEW, '{"expires_at","idemesh_origin","idemesh_born","idemesh_stamp","idemesh_edit","idemesh_editor","idemesh_expiry","idemesh_floor","idemesh_flags","idemesh_extra"}', relation) THEN 'revival'
        WHEN expired AND (renewed OR becomes <> 2) THEN 'reuse'
        -- An earlier mapping took this claim for a result. The run goes on as an execution of its own.
        WHEN idemesh.app_state(old) <> 2 THEN 'revival'
        WHEN in_doubt AND old.idemesh_expiry > clock AND NOT idemesh.same_values(OLD, NEW, '{"expires_at","idemesh_origin","idemesh_born","idemesh_stamp","idemesh_edit","idemesh_editor","idemesh_expiry","idemesh_floor","idemesh_flags","idemesh_extra"}', relation) THEN 'late'
        WHEN becomes <> 2 THEN 'reopening'
        ELSE 'edit' END;
END $$;
ALTER FUNCTION idemesh.meaning(old anyelement, new anyelement, relation oid, clock bigint, in_doubt boolean) OWNER TO owner;
CREATE FUNCTION idemesh.must_read_table() RETURNS boolean
    LANGUAGE sql
    RETURN (((current_setting('transaction_isolation'::text) <> 'serializable'::text) OR idemesh.deletion_unseen()) AND idemesh.app_readable());
ALTER FUNCTION idemesh.must_read_table() OWNER TO owner;
CREATE FUNCTION idemesh.note_claims(seen integer) RETURNS void
    LANGUAGE sql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
    SELECT setval('idemesh.claims_seen', coalesce(pg_sequence_last_value('idemesh.claims_seen'), seen));
    INSERT INTO idemesh.revisits (key_parts, due) SELECT key_parts, 0 FROM idemesh.compensations WHERE state = 'queued';
$$;
ALTER FUNCTION idemesh.note_claims(seen integer) OWNER TO owner;
CREATE FUNCTION idemesh.note_deletion() RETURNS void
    LANGUAGE sql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
    SELECT setval('idemesh.last_deletion', own) FROM (SELECT pg_current_xact_id()::text::bigint) ids (own)
    WHERE coalesce(pg_sequence_last_value('idemesh.last_deletion'), 0) NOT BETWEEN own AND own + 100000;
$$;
ALTER FUNCTION idemesh.note_deletion() OWNER TO owner;
CREATE FUNCTION idemesh.redact(source jsonb, entries jsonb) RETURNS jsonb
    LANGUAGE plpgsql IMMUTABLE STRICT
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
DECLARE
    entry text;
BEGIN
    -- idemesh.row_json falls back on this, which is the whole row as text.
    source := idemesh.redact_path(source, '{idemesh_record}');
    FOR entry IN SELECT jsonb_array_elements_text(entries) LOOP
        source := idemesh.redact_path(source, CASE WHEN source ? entry THEN ARRAY[entry] ELSE string_to_array(entry, '.') END);
        -- Enforcement keeps an answer twice: as JSON, and as the bytes that it replays.
        IF split_part(entry, '.', 1) = 'response' THEN
            source := idemesh.redact_path(source, '{response_body}');
        END IF;
    END LOOP;
    RETURN source;
END $$;
ALTER FUNCTION idemesh.redact(source jsonb, entries jsonb) OWNER TO owner;
CREATE FUNCTION idemesh.redact_copies() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET jit TO 'off'
    AS $$
DECLARE
    entries jsonb := (SELECT mapping -> 'redact' FROM idemesh.region);
BEGIN
    IF entries IS NULL THEN
        RETURN NEW;
    ELSIF TG_TABLE_NAME = 'evidence' THEN
        NEW."row" := idemesh.redact(NEW."row", entries);
    ELSE
        NEW.loser := jsonb_set_lax(NEW.loser, '{row}', idemesh.redact(NEW.loser -> 'row', entries), false, 'return_target');
        NEW.winner := jsonb_set_lax(NEW.winner, '{row}', idemesh.redact(NEW.winner -> 'row', entries), false, 'return_target');
    END IF;
    RETURN NEW;
END $$;
ALTER FUNCTION idemesh.redact_copies() OWNER TO owner;
CREATE FUNCTION idemesh.redact_path(value jsonb, path text[]) RETURNS jsonb
    LANGUAGE plpgsql IMMUTABLE STRICT
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
BEGIN
    IF value = 'null' THEN
        RETURN value;
    ELSIF cardinality(path) = 0 OR jsonb_typeof(value) = 'string' THEN
        RETURN '"[redacted]"';
    ELSIF jsonb_typeof(value) = 'array' THEN
        RETURN (SELECT coalesce(jsonb_agg(idemesh.redact_path(e.element, path) ORDER BY e.place), '[]')
                FROM jsonb_array_elements(value) WITH ORDINALITY e (element, place));
    ELSIF jsonb_typeof(value) = 'object' AND value ? path[1] THEN
        RETURN jsonb_set(value, path[1:1], idemesh.redact_path(value -> path[1], path[2:]));
    END IF;
    RETURN value;
END $$;
ALTER FUNCTION idemesh.redact_path(value jsonb, path text[]) OWNER TO owner;
CREATE FUNCTION idemesh.refuse(old anyelement, new anyelement, wanted text[], doubt text) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    IF doubt IS NOT NULL THEN
        INSERT INTO idemesh.evidence (compensation_id, operation, "row") VALUES (doubt, 'update', idemesh.row_json(new));
        RAISE WARNING 'idemesh: the row was left as it is: another region completed this key while an execution here is in doubt';
    ELSE
        INSERT INTO idemesh.conflicts (id, kind, rule, key, key_parts, loser, winner)
        VALUES (replace(gen_random_uuid()::text, '-', ''), 'refused_update', 'completed_is_final', idemesh.app_key_json(old), wanted,
                jsonb_build_object('region', 'a'::text, 'row', idemesh.row_json(new)),
                jsonb_build_object('region', old.idemesh_origin, 'row', idemesh.row_json(old)));
        RAISE WARNING 'idemesh: the row was left as it is: a completed key stays completed until it expires or is deleted';
    END IF;
END $$;
ALTER FUNCTION idemesh.refuse(old anyelement, new anyelement, wanted text[], doubt text) OWNER TO owner;
CREATE FUNCTION idemesh.refuse_while_paused() RETURNS trigger
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
BEGIN
    IF (SELECT paused_at IS NOT NULL FROM idemesh.region) THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE =
            format('region %s is paused; run `idemesh region resume` there', (SELECT name FROM idemesh.region));
    END IF;
    RETURN NULL;
END $$;
ALTER FUNCTION idemesh.refuse_while_paused() OWNER TO owner;
CREATE FUNCTION idemesh.remove_row(old anyelement, wanted text[], relation oid, clock bigint, moment bigint, contested boolean) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    IF old.idemesh_expiry > clock THEN
        PERFORM idemesh.end_execution(old, wanted, relation, moment);
    ELSIF contested OR old.idemesh_expiry >= idemesh.known_horizon() THEN
        -- A rival may still arrive.
        PERFORM idemesh.hide(old, wanted, relation);
        INSERT INTO idemesh.revisits (key_parts, due, forget)
        VALUES (wanted, CASE WHEN contested THEN 0 END, CASE WHEN NOT contested THEN old.idemesh_expiry END);
    END IF;
END $$;
ALTER FUNCTION idemesh.remove_row(old anyelement, wanted text[], relation oid, clock bigint, moment bigint, contested boolean) OWNER TO owner;
CREATE FUNCTION idemesh.restore_merged() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
BEGIN
    RETURN idemesh.as_saved(NEW);
END $$;
ALTER FUNCTION idemesh.restore_merged() OWNER TO owner;
CREATE FUNCTION idemesh.row_json(source anyelement) RETURNS jsonb
    LANGUAGE plpgsql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET "TimeZone" TO 'UTC'
    SET bytea_output TO 'hex'
    AS $$
BEGIN
    RETURN (SELECT jsonb_object_agg(key, value) FROM jsonb_each(to_jsonb(source))
            WHERE NOT starts_with(key, 'idemesh_'));
EXCEPTION WHEN data_exception THEN
    -- A json column can hold what jsonb cannot, such as \u0000.
    RETURN jsonb_build_object('idemesh_record', idemesh.image(source));
END $$;
ALTER FUNCTION idemesh.row_json(source anyelement) OWNER TO owner;
CREATE FUNCTION idemesh.same_but(old_row anyelement, new_row anyelement, ignored text, relation oid) RETURNS boolean
    LANGUAGE plpgsql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
DECLARE
    skipped text[] := ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = relation AND attgenerated <> '') || ignored;
BEGIN
    RETURN idemesh.row_json(old_row) - skipped = idemesh.row_json(new_row) - skipped;
END $$;
ALTER FUNCTION idemesh.same_but(old_row anyelement, new_row anyelement, ignored text, relation oid) OWNER TO owner;
CREATE FUNCTION idemesh.same_values(old anyelement, new anyelement, ignored text[], relation oid) RETURNS boolean
    LANGUAGE plpgsql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
BEGIN
    ignored := ignored || ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = relation AND attgenerated <> '');
    -- As text, since jsonb takes 1.0 and 1.00 for the same value, and a replay does not.
    RETURN NOT EXISTS (SELECT FROM ROWS FROM (json_each(to_json(old)), json_each(to_json(new))) c (name, was, same_name, becomes)
        WHERE c.name <> ALL (ignored) AND c.was::text <> c.becomes::text);
EXCEPTION WHEN data_exception THEN
    RETURN old::text = new::text; -- A json column can hold what json_each cannot read, such as \u0000.
END $$;
ALTER FUNCTION idemesh.same_values(old anyelement, new anyelement, ignored text[], relation oid) OWNER TO owner;
CREATE FUNCTION idemesh.save_merged() RETURNS trigger
    LANGUAGE plpgsql
    AS $$
BEGIN
    NEW.idemesh_extra := pg_catalog.to_jsonb(idemesh.image(NEW));
    RETURN NEW;
END $$;
ALTER FUNCTION idemesh.save_merged() OWNER TO owner;
CREATE FUNCTION idemesh.server() RETURNS text
    LANGUAGE plpgsql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
BEGIN
    RETURN concat_ws('/', extract(epoch FROM pg_postmaster_start_time()), current_database(), pg_relation_filenode('idemesh.compensations'));
END $$;
ALTER FUNCTION idemesh.server() OWNER TO owner;
CREATE FUNCTION idemesh.stamp_change() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
#variable_conflict use_variable
DECLARE
    wanted     text[] := idemesh.app_key(OLD);
    clock      bigint := (date_part('epoch', clock_timestamp()) * 1000000)::bigint;
    contested  boolean;
    was        integer;
    moment     bigint;
    next_floor bigint;
    doubt      text;
    meaning    text;
BEGIN
    PERFORM FROM idemesh.executions e WHERE e.key_parts = wanted;
    -- A handler writes its own pending row. That is nearly every update, and Postgres prepares each
    -- expression anew in every transaction, so it gets what the rules below would give, in fewer.
    IF NOT FOUND AND OLD.idemesh_flags & ~64 = 0 AND OLD.idemesh_origin = 'a' AND OLD.idemesh_extra IS NULL
            AND idemesh.app_same_key(OLD, NEW) AND NOT idemesh.app_expiry_changed(OLD, NEW)
            AND (clock < OLD.idemesh_born + 1000000 OR idemesh.app_state(NEW) <> 0) THEN
        NEW.idemesh_edit := greatest(clock, greatest(OLD.idemesh_edit, OLD.idemesh_born) + 1);
        NEW.idemesh_stamp := CASE WHEN idemesh.app_state_changed(OLD, NEW) THEN NEW.idemesh_edit ELSE OLD.idemesh_stamp END;
        NEW.idemesh_flags := OLD.idemesh_flags + idemesh.app_state(NEW);
        NEW.idemesh_origin := 'a';
        NEW.idemesh_editor := 'a';
        NEW.idemesh_born := OLD.idemesh_born;
        NEW.idemesh_expiry := OLD.idemesh_expiry;
        NEW.idemesh_floor := OLD.idemesh_floor;
        NEW.idemesh_extra := NULL;
        RETURN NEW;
    END IF;
    contested := FOUND;
    -- The application purges a row that no rival can meet any more. That comes by the thousand, and leaves no record.
    IF TG_OP = 'DELETE' AND NOT contested THEN
        IF OLD.idemesh_expiry < least(clock, idemesh.known_horizon()) THEN
            RETURN OLD;
        END IF;
    END IF;
    -- A write that changes no value renews the lease of this region's pending row. For any other row it is no write at all.
    IF TG_OP = 'UPDATE' AND NOT idemesh.app_state_changed(OLD, NEW) AND idemesh.same_values(OLD, NEW, '{"idemesh_origin","idemesh_born","idemesh_stamp","idemesh_edit","idemesh_editor","idemesh_expiry","idemesh_floor","idemesh_flags","idemesh_extra"}', TG_RELID) THEN
        IF OLD.idemesh_origin <> 'a' OR idemesh.app_state(OLD) <> 0 THEN
            SELECT OLD.idemesh_origin, OLD.idemesh_born, OLD.idemesh_stamp, OLD.idemesh_edit, OLD.idemesh_editor, OLD.idemesh_expiry, OLD.idemesh_floor, OLD.idemesh_flags, OLD.idemesh_extra INTO NEW.idemesh_origin, NEW.idemesh_born, NEW.idemesh_stamp, NEW.idemesh_edit, NEW.idemesh_editor, NEW.idemesh_expiry, NEW.idemesh_floor, NEW.idemesh_flags, NEW.idemesh_extra;
            RETURN NEW;
        END IF;
        meaning := 'edit';
    END IF;
    IF OLD.idemesh_origin IS NULL THEN
        SELECT * INTO OLD.idemesh_origin, OLD.idemesh_born, OLD.idemesh_stamp, OLD.idemesh_edit, OLD.idemesh_editor, OLD.idemesh_expiry, OLD.idemesh_floor, OLD.idemesh_flags FROM idemesh.app_stamps(OLD);
    END IF;
    was := OLD.idemesh_flags & 3;
    moment := greatest(clock, OLD.idemesh_edit + 1, OLD.idemesh_born + 1);
    next_floor := OLD.idemesh_floor;
    IF contested THEN
        SELECT greatest(moment, h.next_time), greatest(next_floor, h.next_floor) INTO moment, next_floor
        FROM idemesh.history(OLD, wanted, clock, false) h;
    END IF;
    IF OLD.idemesh_origin <> 'a' OR was = 1 OR was = 0 AND OLD.idemesh_flags & 8 <> 0 THEN
        doubt := idemesh.item_in_doubt(wanted, clock);
    END IF;
    IF TG_OP = 'DELETE' OR wanted <> idemesh.app_key(NEW) THEN
        IF NOT idemesh.delete_row(OLD, wanted, TG_RELID, clock, moment, contested, doubt) THEN
            RETURN NULL;
        ELSIF TG_OP = 'DELETE' THEN
            RETURN OLD;
        END IF;
        meaning := 'move';
        wanted := idemesh.app_key(NEW);
        SELECT greatest(moment, h.next_time), h.next_floor, h.contested INTO moment, next_floor, contested
        FROM idemesh.history(NEW, wanted, clock, true) h;
    ELSIF meaning IS NULL THEN
        meaning := idemesh.meaning(OLD, NEW, TG_RELID, clock, doubt IS NOT NULL);
    END IF;
    CASE meaning
    WHEN 'late', 'reopening' THEN
        PERFORM idemesh.refuse(OLD, NEW, wanted, CASE meaning WHEN 'late' THEN doubt END);
        RETURN OLD;
    WHEN 'reuse', 'revival' THEN
        PERFORM idemesh.remove_row(OLD, wanted, TG_RELID, clock, moment, contested);
        next_floor := greatest(next_floor, CASE was WHEN 2 THEN OLD.idemesh_edit END);
    WHEN 'takeover', 'retry' THEN
        PERFORM idemesh.hand_over(OLD, wanted, TG_RELID, moment);
    ELSE
        -- The merge compares the two effects, and reports the old one if they differ.
        IF meaning = 'edit' AND was = 2 AND OLD.idemesh_flags & 64 <> 0 AND idemesh.app_effect_may_differ(OLD, NEW) THEN
            PERFORM idemesh.hide(OLD, wanted, TG_RELID);
            contested := true;
        END IF;
    END CASE;
    NEW := idemesh.stamped(OLD, NEW, meaning, clock, moment, next_floor);
    IF was <> 2 AND NEW.idemesh_flags & 3 = 2 AND meaning IN ('edit', 'takeover') THEN
        IF doubt IS NULL THEN
            PERFORM idemesh.finish_earlier(NEW, wanted);
        ELSE
            -- This may be the late outcome of the run in doubt, or a rerun. Neither says which.
            INSERT INTO idemesh.evidence (compensation_id, operation, "row") VALUES (doubt, 'update', idemesh.row_json(NEW));
        END IF;
    END IF;
    IF contested THEN
        INSERT INTO idemesh.revisits (key_parts, due) VALUES (wanted, 0);
    END IF;
    RETURN NEW;
END $$;
ALTER FUNCTION idemesh.stamp_change() OWNER TO owner;
CREATE FUNCTION idemesh.stamp_insert() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
#variable_conflict use_variable
DECLARE
    wanted text[] := idemesh.app_key(NEW);
    moment bigint := (date_part('epoch', clock_timestamp()) * 1000000)::bigint;
    past   record;
BEGIN
    NEW.idemesh_floor := 0;
    NEW.idemesh_expiry := idemesh.app_expiry(NEW, moment);
    IF idemesh.must_read_table() THEN
        PERFORM FROM idemesh.executions e WHERE e.key_parts = wanted UNION ALL SELECT FROM idemesh.app_stored(NEW);
    ELSE
        PERFORM FROM idemesh.executions e WHERE e.key_parts = wanted;
    END IF;
    IF FOUND THEN
        past := idemesh.history(NEW, wanted, moment, true);
        moment := past.next_time;
        NEW.idemesh_floor := past.next_floor;
        IF past.contested THEN
            INSERT INTO idemesh.revisits (key_parts, due) VALUES (wanted, 0);
        END IF;
    END IF;
    -- A row that comes with stamps was copied from somewhere, and may not be a run at all.
    NEW.idemesh_flags := idemesh.app_state(NEW) + (CASE idemesh.written_format() WHEN 1 THEN 0 ELSE 64 END) + CASE WHEN NEW.idemesh_born > 0 THEN 8 ELSE 0 END;
    NEW.idemesh_origin := 'a';
    NEW.idemesh_editor := 'a';
    NEW.idemesh_born := moment;
    NEW.idemesh_stamp := moment;
    NEW.idemesh_edit := moment;
    RETURN NEW;
END $$;
ALTER FUNCTION idemesh.stamp_insert() OWNER TO owner;
CREATE FUNCTION idemesh.stamped(old record, new record, meaning text, clock bigint, moment bigint, next_floor bigint) RETURNS record
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
DECLARE
    was     integer := old.idemesh_flags & 3;
    becomes integer := idemesh.app_state(new);
    expiry  bigint := CASE WHEN meaning = 'move' OR idemesh.app_expiry_changed(old, new) THEN idemesh.app_expiry(new, clock) ELSE old.idemesh_expiry END;
BEGIN
    IF meaning IN ('edit', 'relock') THEN
        new.idemesh_origin := old.idemesh_origin;
        new.idemesh_born := old.idemesh_born;
        new.idemesh_stamp := CASE WHEN meaning = 'relock' OR was <> 2 AND idemesh.app_state_changed(old, new) THEN moment ELSE old.idemesh_stamp END;
        -- Shortening an expiry cannot undo the time that the key has already been in use.
        new.idemesh_expiry := greatest(expiry, least(old.idemesh_expiry, clock));
        new.idemesh_floor := old.idemesh_floor;
        new.idemesh_flags := (old.idemesh_flags - was + becomes) | CASE meaning WHEN 'relock' THEN 128 ELSE 0 END;
    ELSE
        new.idemesh_origin := 'a';
        new.idemesh_born := moment;
        new.idemesh_stamp := moment;
        -- A run that starts on an expired row without moving its expiry must still reach the other regions.
        new.idemesh_expiry := CASE WHEN expiry <= clock AND (becomes = 0)
            THEN clock + 3600000000 ELSE expiry END;
        new.idemesh_floor := next_floor;
        new.idemesh_flags := becomes + (CASE idemesh.written_format() WHEN 1 THEN 0 ELSE 64 END)
            + CASE meaning WHEN 'reuse' THEN 0 WHEN 'retry' THEN old.idemesh_flags & 8 ELSE 8 END;
    END IF;
    new.idemesh_edit := moment;
    new.idemesh_editor := 'a';
    new.idemesh_extra := NULL;
    IF old.idemesh_extra IS NOT NULL AND meaning NOT IN ('reuse', 'revival') THEN
        -- A value that waits for its column is outdated once the application writes that column.
        SELECT jsonb_object_agg(x.key, x.value) INTO new.idemesh_extra FROM jsonb_each(old.idemesh_extra) x
        WHERE idemesh.row_json(new) -> x.key IS NOT DISTINCT FROM idemesh.row_json(old) -> x.key;
    END IF;
    RETURN new;
END $$;
ALTER FUNCTION idemesh.stamped(old record, new record, meaning text, clock bigint, moment bigint, next_floor bigint) OWNER TO owner;
CREATE FUNCTION idemesh.stored_if(wanted boolean, subject anyelement) RETURNS TABLE(origin text, born bigint, stamp bigint, edit bigint, editor text, expiry bigint, floor bigint, flags smallint)
    LANGUAGE plpgsql STABLE
    AS $$
BEGIN
    IF wanted THEN
        RETURN QUERY SELECT s.* FROM idemesh.app_stored(subject) s;
    END IF;
END $$;
ALTER FUNCTION idemesh.stored_if(wanted boolean, subject anyelement) OWNER TO owner;
CREATE FUNCTION idemesh.track_compensation() RETURNS trigger
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
BEGIN
    IF NEW.state <> OLD.state THEN
        NEW.state_since := clock_timestamp();
        NEW.tries := 0;
        NEW.trying_since := NULL;
        NEW.due_at := '-infinity';
    END IF;
    -- A restore renames the reason plain, and audits that itself.
    IF NEW.state <> 'done' AND (NEW.kind, NEW.reason) <> (OLD.kind, OLD.reason) AND (OLD.reason, NEW.reason) <> ('plain', 'restored') THEN
        INSERT INTO idemesh.audit (compensation_id, action, actor, from_state, to_state, note)
        VALUES (OLD.id, 'rejudge', 'merge', OLD.state, NEW.state,
                format('%s (%s) became %s (%s)', OLD.kind, OLD.reason, NEW.kind, NEW.reason));
        -- Even an attempt that failed may have been acted on.
        IF OLD.attempts > 0 THEN
            NEW.later_verdict := coalesce(idemesh.later_verdict(OLD.kind, OLD.reason, NEW.kind, NEW.reason), OLD.later_verdict);
        END IF;
    END IF;
    IF NEW.later_verdict IS DISTINCT FROM OLD.later_verdict THEN
        NEW.overturned := true;
        -- A person who has not seen this must not mark it as dealt with.
        NEW.judged_at := clock_timestamp();
        INSERT INTO idemesh.audit (compensation_id, action, actor, from_state, to_state, note)
        VALUES (OLD.id, 'overturn', 'merge', NEW.state, NEW.state, 'after it was sent: ' || NEW.later_verdict);
    END IF;
    RETURN NEW;
END $$;
ALTER FUNCTION idemesh.track_compensation() OWNER TO owner;
CREATE FUNCTION idemesh.track_peer() RETURNS trigger
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
BEGIN
    NEW.heard_on := idemesh.server();
    RETURN NEW;
END $$;
ALTER FUNCTION idemesh.track_peer() OWNER TO owner;
CREATE FUNCTION idemesh.write_format_2() RETURNS void
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    AS $$
BEGIN
    UPDATE idemesh.region SET format = 2 WHERE format < 2;
    IF FOUND THEN
        CREATE OR REPLACE FUNCTION idemesh.written_format() RETURNS integer LANGUAGE sql IMMUTABLE RETURN 2;
    END IF;
END $$;
ALTER FUNCTION idemesh.write_format_2() OWNER TO owner;
CREATE FUNCTION idemesh.written_format() RETURNS integer
    LANGUAGE sql IMMUTABLE
    RETURN 2;
ALTER FUNCTION idemesh.written_format() OWNER TO owner;
CREATE TABLE idemesh.attempts (
    compensation_id text NOT NULL,
    number integer NOT NULL,
    via text NOT NULL,
    kind text NOT NULL,
    reason text NOT NULL,
    started_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    finished_at timestamp with time zone,
    outcome text DEFAULT 'unknown'::text NOT NULL,
    status integer,
    detail text DEFAULT ''::text NOT NULL,
    CONSTRAINT attempts_outcome_check CHECK ((outcome = ANY (ARRAY['unknown'::text, 'delivered'::text, 'failed'::text]))),
    CONSTRAINT attempts_via_check CHECK ((via = ANY (ARRAY['webhook'::text, 'sql'::text])))
);
ALTER TABLE idemesh.attempts OWNER TO owner;
CREATE TABLE idemesh.audit (
    compensation_id text NOT NULL,
    id bigint NOT NULL,
    at timestamp with time zone DEFAULT clock_timestamp() NOT NULL,
    action text NOT NULL,
    actor text NOT NULL,
    from_state text NOT NULL,
    to_state text NOT NULL,
    note text NOT NULL
);
ALTER TABLE idemesh.audit OWNER TO owner;
ALTER TABLE idemesh.audit ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME idemesh.audit_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE SEQUENCE idemesh.claims_seen
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER TABLE idemesh.claims_seen OWNER TO owner;
ALTER TABLE idemesh.compensations ALTER COLUMN seq ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME idemesh.compensations_seq_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE idemesh.conflicts (
    id text NOT NULL,
    seq bigint NOT NULL,
    kind text NOT NULL,
    rule text NOT NULL,
    key jsonb NOT NULL,
    key_parts text[] NOT NULL,
    loser jsonb NOT NULL,
    winner jsonb NOT NULL,
    detected_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL
);
ALTER TABLE idemesh.conflicts OWNER TO owner;
ALTER TABLE idemesh.conflicts ALTER COLUMN seq ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME idemesh.conflicts_seq_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE idemesh.evidence (
    id bigint NOT NULL,
    compensation_id text NOT NULL,
    operation text NOT NULL,
    "row" jsonb,
    written_at timestamp with time zone DEFAULT clock_timestamp() NOT NULL
);
ALTER TABLE idemesh.evidence OWNER TO owner;
ALTER TABLE idemesh.evidence ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME idemesh.evidence_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE idemesh.executions (
    id bigint NOT NULL,
    key_parts text[] NOT NULL,
    origin text NOT NULL,
    born bigint NOT NULL,
    stamp bigint NOT NULL,
    edit bigint NOT NULL,
    editor text NOT NULL,
    expiry bigint NOT NULL,
    floor bigint NOT NULL,
    flags smallint NOT NULL,
    columns text[] NOT NULL,
    image text NOT NULL
);
ALTER TABLE idemesh.executions OWNER TO owner;
ALTER TABLE idemesh.executions ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME idemesh.executions_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE idemesh.revisits (
    id bigint NOT NULL,
    key_parts text[] NOT NULL,
    due bigint,
    forget bigint,
    blind bigint DEFAULT 0 NOT NULL,
    error text,
    since bigint DEFAULT 0 NOT NULL,
    versions bytea
);
ALTER TABLE idemesh.revisits OWNER TO owner;
CREATE VIEW idemesh.gate AS
 SELECT c.id,
    c.seq,
    c.key_parts,
    c.due_at,
        CASE
            WHEN (c.leased_until > statement_timestamp()) THEN 'answer'::text
            WHEN (EXISTS ( SELECT
               FROM idemesh.compensations
              WHERE (compensations.receiver_gone AND (compensations.state = 'dead'::text)))) THEN 'receiver'::text
            WHEN (c.judged_at >= ( SELECT min(awaited_peers.heard_until) AS min
               FROM idemesh.awaited_peers() awaited_peers(region, heard_until))) THEN 'peers'::text
            WHEN c.rival_pending THEN 'rival'::text
            WHEN (c.due_at > statement_timestamp()) THEN 'backoff'::text
            WHEN (EXISTS ( SELECT
               FROM idemesh.revisits r
              WHERE ((r.key_parts = c.key_parts) AND ((r.error IS NOT NULL) OR ((r.due)::numeric <= (EXTRACT(epoch FROM statement_timestamp()) * (1000000)::numeric))))
             OFFSET 0)) THEN 'merge'::text
            ELSE NULL::text
        END AS waiting_for
   FROM idemesh.compensations c
  WHERE (c.state = 'queued'::text);
ALTER TABLE idemesh.gate OWNER TO owner;
CREATE SEQUENCE idemesh.last_deletion
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER TABLE idemesh.last_deletion OWNER TO owner;
CREATE TABLE idemesh.markers (
    reader text NOT NULL,
    instance uuid NOT NULL,
    seq bigint NOT NULL,
    process bigint NOT NULL,
    sent bigint NOT NULL,
    written bigint NOT NULL,
    oldest_xid bigint NOT NULL,
    acknowledged bigint NOT NULL
)
WITH (fillfactor='10');
ALTER TABLE idemesh.markers OWNER TO owner;
CREATE TABLE idemesh.migrations (
    version integer NOT NULL,
    applied_at timestamp with time zone DEFAULT now() NOT NULL
);
ALTER TABLE idemesh.migrations OWNER TO owner;
CREATE TABLE idemesh.override_events (
    id text NOT NULL COLLATE pg_catalog."C",
    from_region text NOT NULL,
    to_region text,
    reason text NOT NULL,
    author text NOT NULL,
    set_in text NOT NULL,
    set_at timestamp with time zone NOT NULL,
    expires_at timestamp with time zone
);
ALTER TABLE idemesh.override_events OWNER TO owner;
CREATE VIEW idemesh.overrides AS
 WITH RECURSIVE live AS (
         SELECT newest.id,
            newest.from_region,
            newest.to_region,
            newest.reason,
            newest.author,
            newest.set_in,
            newest.set_at,
            newest.expires_at
           FROM ( SELECT DISTINCT ON (override_events.from_region) override_events.id,
                    override_events.from_region,
                    override_events.to_region,
                    override_events.reason,
                    override_events.author,
                    override_events.set_in,
                    override_events.set_at,
                    override_events.expires_at
                   FROM idemesh.override_events
                  ORDER BY override_events.from_region, override_events.set_at DESC, override_events.id DESC) newest
          WHERE ((newest.to_region IS NOT NULL) AND ((newest.expires_at IS NULL) OR (newest.expires_at > statement_timestamp())))
        ), through_newer AS (
         SELECT live_1.id,
            live_1.set_at,
            live_1.from_region,
            live_1.to_region AS reached
           FROM live live_1
        UNION
         SELECT t.id,
            t.set_at,
            t.from_region,
            l.to_region
           FROM (through_newer t
             JOIN live l ON (((l.from_region = t.reached) AND (ROW(l.set_at, l.id) > ROW(t.set_at, t.id)))))
        )
 SELECT live.from_region,
    live.to_region,
    live.reason,
    live.author,
    live.set_in,
    live.set_at,
    live.expires_at
   FROM live
  WHERE (NOT (live.id IN ( SELECT through_newer.id
           FROM through_newer
          WHERE (through_newer.reached = through_newer.from_region))));
ALTER TABLE idemesh.overrides OWNER TO owner;
CREATE TABLE idemesh.peers (
    region text NOT NULL,
    lineage text,
    lsn pg_lsn DEFAULT '0/0'::pg_lsn NOT NULL,
    applied_xid bigint DEFAULT 0 NOT NULL,
    marker_seq bigint DEFAULT 0 NOT NULL,
    heard bigint DEFAULT 0 NOT NULL,
    caught_up_at timestamp with time zone,
    resync text,
    resync_after text[],
    resync_rows bigint DEFAULT 0 NOT NULL,
    resyncs bigint DEFAULT 0 NOT NULL,
    heard_on text,
    lost_until bigint,
    skip_to pg_lsn DEFAULT '0/0'::pg_lsn NOT NULL
)
WITH (fillfactor='10');
ALTER TABLE idemesh.peers OWNER TO owner;
CREATE TABLE idemesh.quorum_beats (
    region text NOT NULL,
    beat bigint NOT NULL
)
WITH (fillfactor='10');
ALTER TABLE idemesh.quorum_beats OWNER TO owner;
CREATE TABLE idemesh.quorum_grants (
    key text NOT NULL COLLATE pg_catalog."C",
    execution text NOT NULL COLLATE pg_catalog."C",
    region text NOT NULL,
    round integer NOT NULL,
    freed boolean NOT NULL,
    expires bigint NOT NULL,
    key_text bytea,
    step text,
    incarnation bigint,
    claimed_at timestamp with time zone
);
ALTER TABLE idemesh.quorum_grants OWNER TO owner;
CREATE TABLE idemesh.quorum_seat (
    only_row boolean DEFAULT true NOT NULL,
    standing jsonb DEFAULT '{}'::jsonb NOT NULL,
    lineage text DEFAULT ''::text NOT NULL,
    server text DEFAULT ''::text NOT NULL,
    CONSTRAINT quorum_seat_only_row_check CHECK (only_row)
);
ALTER TABLE idemesh.quorum_seat OWNER TO owner;
CREATE TABLE idemesh.quorum_unsent (
    peer text NOT NULL,
    key text NOT NULL COLLATE pg_catalog."C",
    execution text NOT NULL COLLATE pg_catalog."C"
);
ALTER TABLE idemesh.quorum_unsent OWNER TO owner;
CREATE TABLE idemesh.region (
    only_row boolean DEFAULT true NOT NULL,
    name text NOT NULL,
    instance uuid DEFAULT gen_random_uuid() NOT NULL,
    format integer NOT NULL,
    mapping jsonb NOT NULL,
    table_created boolean NOT NULL,
    time_zone text NOT NULL,
    adopted bigint NOT NULL,
    truncations bigint DEFAULT 0 NOT NULL,
    columns_seen text,
    reads_format integer DEFAULT 2 NOT NULL,
    upgraded bigint DEFAULT 0 NOT NULL,
    paused_at timestamp with time zone,
    CONSTRAINT region_only_row_check CHECK (only_row)
);
ALTER TABLE idemesh.region OWNER TO owner;
ALTER TABLE idemesh.revisits ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME idemesh.revisits_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
INSERT INTO idemesh.attempts VALUES ('b10865e6aaef4e0cbc19c5949d34eec5', 1, 'webhook', 'duplicate', 'plain', '2027-01-01 04:31:45.472546+00', '2027-01-01 04:31:45.524311+00', 'failed', 500, '500 Internal Server Error; Retry-After 277777h46m39s');
INSERT INTO idemesh.attempts VALUES ('70e48843a813842ddd6962bbb5e26c73', 1, 'webhook', 'duplicate', 'plain', '2027-01-01 04:31:45.472641+00', '2027-01-01 04:31:45.538752+00', 'failed', 500, '500 Internal Server Error');
INSERT INTO idemesh.attempts VALUES ('748dcb698245795a98fac48873931509', 1, 'webhook', 'duplicate', 'plain', '2027-01-01 04:31:45.472644+00', '2027-01-01 04:31:45.540624+00', 'delivered', 200, '200 OK');
INSERT INTO idemesh.attempts VALUES ('70e48843a813842ddd6962bbb5e26c73', 2, 'webhook', 'duplicate', 'plain', '2027-01-01 04:31:46.809377+00', '2027-01-01 04:31:46.827575+00', 'failed', 500, '500 Internal Server Error');
INSERT INTO idemesh.audit OVERRIDING SYSTEM VALUE VALUES ('d916e1545ebe936250750368920c2725', 1, '2027-01-01 04:31:46.456725+00', 'dismiss', 'on-call', 'held', 'dismissed', 'both were meant');
INSERT INTO idemesh.compensations OVERRIDING SYSTEM VALUE VALUES ('c7dfc89fda68f08fe9150e909807ba8d', 2, 'payload_mismatch', 'held', 'different_request', '{"key": "held", "scope": "pay", "tenant_id": "0"}', '{0,pay,held}', '{"row": {"key": "held", "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_held_a"}, "tenant_id": "0", "created_at": "2027-01-01T04:31:43.1824+00:00", "expires_at": "2076-12-19T04:31:43.1824+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "a"}', '{"row": {"key": "held", "note": null, "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_held_b"}, "tenant_id": "0", "created_at": "2027-01-01T04:31:43.195921+00:00", "expires_at": "2076-12-19T04:31:43.195921+00:00", "status_code": 201, "request_hash": "other", "response_body": null, "response_headers": null}, "region": "b"}', '2027-01-01 04:31:44.89257+00', '2027-01-01 04:31:44.89257+00', false, 3375577903195921, NULL, '2027-01-01 04:31:44.892571+00', 0, 0, NULL, '-infinity', '-infinity', NULL, false, false, false);
INSERT INTO idemesh.compensations OVERRIDING SYSTEM VALUE VALUES ('1ce2bdfc25795cb705229232d28c9c73', 6, 'in_doubt', 'held', 'lease_expired', '{"key": "in-doubt", "scope": "pay", "tenant_id": "0"}', '{0,pay,in-doubt}', '{"row": {"key": "in-doubt", "doubt": null, "scope": "pay", "state": "pending", "if_lost": null, "response": null, "tenant_id": "0", "created_at": "2027-01-01T04:31:43.233634+00:00", "expires_at": "2076-12-19T04:31:43.233634+00:00", "status_code": null, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "a"}', '{"row": {"key": "in-doubt", "note": null, "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_in-doubt_b"}, "tenant_id": "0", "created_at": "2027-01-01T04:31:43.234312+00:00", "expires_at": "2076-12-19T04:31:43.234312+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "b"}', '2027-01-01 04:31:44.892721+00', '2027-01-01 04:31:44.892721+00', false, 3375577903234312, NULL, '2027-01-01 04:31:44.892721+00', 0, 0, NULL, '-infinity', '-infinity', NULL, false, false, false);
INSERT INTO idemesh.compensations OVERRIDING SYSTEM VALUE VALUES ('b10865e6aaef4e0cbc19c5949d34eec5', 1, 'duplicate', 'dead', 'plain', '{"key": "dead", "scope": "pay", "tenant_id": "0"}', '{0,pay,dead}', '{"row": {"key": "dead", "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_dead_a"}, "tenant_id": "0", "created_at": "2027-01-01T04:31:43.125321+00:00", "expires_at": "2076-12-19T04:31:43.125321+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "a"}', '{"row": {"key": "dead", "note": null, "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_dead_b"}, "tenant_id": "0", "created_at": "2027-01-01T04:31:43.14036+00:00", "expires_at": "2076-12-19T04:31:43.14036+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "b"}', '2027-01-01 04:31:44.891803+00', '2027-01-01 04:31:44.891803+00', false, 3375577903140360, NULL, '2027-01-01 04:31:45.524164+00', 1, 0, NULL, '-infinity', '-infinity', NULL, false, false, false);
INSERT INTO idemesh.compensations OVERRIDING SYSTEM VALUE VALUES ('d916e1545ebe936250750368920c2725', 3, 'payload_mismatch', 'dismissed', 'different_request', '{"key": "dismissed", "scope": "pay", "tenant_id": "0"}', '{0,pay,dismissed}', '{"row": {"key": "dismissed", "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_dismissed_a"}, "tenant_id": "0", "created_at": "2027-01-01T04:31:43.20834+00:00", "expires_at": "2076-12-19T04:31:43.20834+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "a"}', '{"row": {"key": "dismissed", "note": null, "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_dismissed_b"}, "tenant_id": "0", "created_at": "2027-01-01T04:31:43.20922+00:00", "expires_at": "2076-12-19T04:31:43.20922+00:00", "status_code": 201, "request_hash": "other", "response_body": null, "response_headers": null}, "region": "b"}', '2027-01-01 04:31:44.892632+00', '2027-01-01 04:31:44.892632+00', false, 3375577903209220, 'on-call', '2027-01-01 04:31:46.456393+00', 0, 0, NULL, '-infinity', '-infinity', NULL, false, false, false);
INSERT INTO idemesh.compensations OVERRIDING SYSTEM VALUE VALUES ('748dcb698245795a98fac48873931509', 5, 'duplicate', 'done', 'plain', '{"key": "done", "scope": "pay", "tenant_id": "0"}', '{0,pay,done}', '{"row": {"key": "done", "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_done_a"}, "tenant_id": "0", "created_at": "2027-01-01T04:31:43.221419+00:00", "expires_at": "2076-12-19T04:31:43.221419+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "a"}', '{"row": {"key": "done", "note": null, "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_done_b"}, "tenant_id": "0", "created_at": "2027-01-01T04:31:43.224706+00:00", "expires_at": "2076-12-19T04:31:43.224706+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "b"}', '2027-01-01 04:31:44.892697+00', '2027-01-01 04:31:44.892697+00', false, 3375577903224706, NULL, '2027-01-01 04:31:45.540103+00', 1, 0, NULL, '-infinity', '-infinity', NULL, false, false, false);
INSERT INTO idemesh.compensations OVERRIDING SYSTEM VALUE VALUES ('70e48843a813842ddd6962bbb5e26c73', 4, 'duplicate', 'queued', 'plain', '{"key": "queued", "scope": "pay", "tenant_id": "0"}', '{0,pay,queued}', '{"row": {"key": "queued", "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_queued_a"}, "tenant_id": "0", "created_at": "2027-01-01T04:31:43.214249+00:00", "expires_at": "2076-12-19T04:31:43.214249+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "a"}', '{"row": {"key": "queued", "note": null, "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_queued_b"}, "tenant_id": "0", "created_at": "2027-01-01T04:31:43.218664+00:00", "expires_at": "2076-12-19T04:31:43.218664+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "b"}', '2027-01-01 04:31:44.892671+00', '2027-01-01 04:31:44.892671+00', false, 3375577903218664, NULL, '2027-01-01 04:31:44.892671+00', 2, 2, '2027-01-01 04:31:45.46261+00', '2027-01-01 04:31:49.048337+00', '-infinity', NULL, false, false, false);
INSERT INTO idemesh.conflicts OVERRIDING SYSTEM VALUE VALUES ('b10865e6aaef4e0cbc19c5949d34eec5', 1, 'duplicate', 'later_start', '{"key": "dead", "scope": "pay", "tenant_id": "0"}', '{0,pay,dead}', '{"row": {"key": "dead", "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_dead_a"}, "tenant_id": "0", "created_at": "2027-01-01T04:31:43.125321+00:00", "expires_at": "2076-12-19T04:31:43.125321+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "a"}', '{"row": {"key": "dead", "note": null, "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_dead_b"}, "tenant_id": "0", "created_at": "2027-01-01T04:31:43.14036+00:00", "expires_at": "2076-12-19T04:31:43.14036+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "b"}', '2027-01-01 04:31:44.88156+00');
INSERT INTO idemesh.conflicts OVERRIDING SYSTEM VALUE VALUES ('c7dfc89fda68f08fe9150e909807ba8d', 2, 'payload_mismatch', 'later_start', '{"key": "held", "scope": "pay", "tenant_id": "0"}', '{0,pay,held}', '{"row": {"key": "held", "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_held_a"}, "tenant_id": "0", "created_at": "2027-01-01T04:31:43.1824+00:00", "expires_at": "2076-12-19T04:31:43.1824+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "a"}', '{"row": {"key": "held", "note": null, "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_held_b"}, "tenant_id": "0", "created_at": "2027-01-01T04:31:43.195921+00:00", "expires_at": "2076-12-19T04:31:43.195921+00:00", "status_code": 201, "request_hash": "other", "response_body": null, "response_headers": null}, "region": "b"}', '2027-01-01 04:31:44.882139+00');
INSERT INTO idemesh.conflicts OVERRIDING SYSTEM VALUE VALUES ('d916e1545ebe936250750368920c2725', 3, 'payload_mismatch', 'later_start', '{"key": "dismissed", "scope": "pay", "tenant_id": "0"}', '{0,pay,dismissed}', '{"row": {"key": "dismissed", "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_dismissed_a"}, "tenant_id": "0", "created_at": "2027-01-01T04:31:43.20834+00:00", "expires_at": "2076-12-19T04:31:43.20834+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "a"}', '{"row": {"key": "dismissed", "note": null, "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_dismissed_b"}, "tenant_id": "0", "created_at": "2027-01-01T04:31:43.20922+00:00", "expires_at": "2076-12-19T04:31:43.20922+00:00", "status_code": 201, "request_hash": "other", "response_body": null, "response_headers": null}, "region": "b"}', '2027-01-01 04:31:44.882185+00');
INSERT INTO idemesh.conflicts OVERRIDING SYSTEM VALUE VALUES ('70e48843a813842ddd6962bbb5e26c73', 4, 'duplicate', 'later_start', '{"key": "queued", "scope": "pay", "tenant_id": "0"}', '{0,pay,queued}', '{"row": {"key": "queued", "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_queued_a"}, "tenant_id": "0", "created_at": "2027-01-01T04:31:43.214249+00:00", "expires_at": "2076-12-19T04:31:43.214249+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "a"}', '{"row": {"key": "queued", "note": null, "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_queued_b"}, "tenant_id": "0", "created_at": "2027-01-01T04:31:43.218664+00:00", "expires_at": "2076-12-19T04:31:43.218664+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "b"}', '2027-01-01 04:31:44.882207+00');
INSERT INTO idemesh.conflicts OVERRIDING SYSTEM VALUE VALUES ('748dcb698245795a98fac48873931509', 5, 'duplicate', 'later_start', '{"key": "done", "scope": "pay", "tenant_id": "0"}', '{0,pay,done}', '{"row": {"key": "done", "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_done_a"}, "tenant_id": "0", "created_at": "2027-01-01T04:31:43.221419+00:00", "expires_at": "2076-12-19T04:31:43.221419+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "a"}', '{"row": {"key": "done", "note": null, "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_done_b"}, "tenant_id": "0", "created_at": "2027-01-01T04:31:43.224706+00:00", "expires_at": "2076-12-19T04:31:43.224706+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "b"}', '2027-01-01 04:31:44.88223+00');
INSERT INTO idemesh.evidence OVERRIDING SYSTEM VALUE VALUES (1, '1ce2bdfc25795cb705229232d28c9c73', 'update', '{"key": "in-doubt", "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_in-doubt_a"}, "tenant_id": "0", "created_at": "2027-01-01T04:31:43.234312+00:00", "expires_at": "2076-12-19T04:31:43.234312+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}', '2027-01-01 04:31:46.521143+00');
INSERT INTO idemesh.executions OVERRIDING SYSTEM VALUE VALUES (1, '{0,pay,dead}', 'a', 1798777903127134, 1798777903165660, 1798777903165660, 'a', 3375577903125321, 0, 66, '{created_at,doubt,expires_at,if_lost,key,request_hash,response,response_body,response_headers,scope,state,status_code,tenant_id}', '("2027-01-01 04:31:43.125321+00",,"2076-12-19 04:31:43.125321+00",,"dead","h","{""id"": ""ch_dead_a""}",,,"pay","completed","201","0")');
INSERT INTO idemesh.executions OVERRIDING SYSTEM VALUE VALUES (2, '{0,pay,held}', 'a', 1798777903182610, 1798777903207801, 1798777903207801, 'a', 3375577903182400, 0, 66, '{created_at,doubt,expires_at,if_lost,key,request_hash,response,response_body,response_headers,scope,state,status_code,tenant_id}', '("2027-01-01 04:31:43.1824+00",,"2076-12-19 04:31:43.1824+00",,"held","h","{""id"": ""ch_held_a""}",,,"pay","completed","201","0")');
INSERT INTO idemesh.executions OVERRIDING SYSTEM VALUE VALUES (3, '{0,pay,dismissed}', 'a', 1798777903208427, 1798777903213677, 1798777903213677, 'a', 3375577903208340, 0, 66, '{created_at,doubt,expires_at,if_lost,key,request_hash,response,response_body,response_headers,scope,state,status_code,tenant_id}', '("2027-01-01 04:31:43.20834+00",,"2076-12-19 04:31:43.20834+00",,"dismissed","h","{""id"": ""ch_dismissed_a""}",,,"pay","completed","201","0")');
INSERT INTO idemesh.executions OVERRIDING SYSTEM VALUE VALUES (4, '{0,pay,queued}', 'a', 1798777903215911, 1798777903221156, 1798777903221156, 'a', 3375577903214249, 0, 66, '{created_at,doubt,expires_at,if_lost,key,request_hash,response,response_body,response_headers,scope,state,status_code,tenant_id}', '("2027-01-01 04:31:43.214249+00",,"2076-12-19 04:31:43.214249+00",,"queued","h","{""id"": ""ch_queued_a""}",,,"pay","completed","201","0")');
INSERT INTO idemesh.executions OVERRIDING SYSTEM VALUE VALUES (5, '{0,pay,done}', 'a', 1798777903221469, 1798777903233338, 1798777903233338, 'a', 3375577903221419, 0, 66, '{created_at,doubt,expires_at,if_lost,key,request_hash,response,response_body,response_headers,scope,state,status_code,tenant_id}', '("2027-01-01 04:31:43.221419+00",,"2076-12-19 04:31:43.221419+00",,"done","h","{""id"": ""ch_done_a""}",,,"pay","completed","201","0")');
INSERT INTO idemesh.executions OVERRIDING SYSTEM VALUE VALUES (6, '{0,pay,in-doubt}', 'a', 1798777903233718, 1798777903233718, 1798777903233718, 'a', 3375577903233634, 0, 64, '{created_at,doubt,expires_at,if_lost,key,request_hash,response,response_body,response_headers,scope,state,status_code,tenant_id}', '("2027-01-01 04:31:43.233634+00",,"2076-12-19 04:31:43.233634+00",,"in-doubt","h",,,,"pay","pending",,"0")');
INSERT INTO idemesh.executions OVERRIDING SYSTEM VALUE VALUES (7, '{0,pay,deleted}', 'b', 1798777903235937, 1798777903238595, 1798777903242050, 'b', 3375577903235844, 0, 70, '{created_at,doubt,expires_at,if_lost,key,note,request_hash,response,response_body,response_headers,scope,state,status_code,tenant_id}', '("2027-01-01 04:31:43.235844+00",,"2076-12-19 04:31:43.235844+00",,"deleted",,"h","{""id"": ""ch_deleted_b""}",,,"pay","completed","201","0")');
INSERT INTO idemesh.markers VALUES ('c', 'e791aef0-127e-48c9-86db-f8da9e23bd26', 7, 6087952023534421775, 1958394594, 1798777906739861, 11552, 1798777906507440);
INSERT INTO idemesh.markers VALUES ('b', '6b5de52d-08f3-4b82-b72e-0021a182bdfe', 12, 1679430216297248481, 2465136235, 1798777906763508, 11556, 1798777906520491);
INSERT INTO idemesh.migrations VALUES (1, '2027-01-01 04:31:39.212552+00');
INSERT INTO idemesh.migrations VALUES (2, '2027-01-01 04:31:39.282861+00');
INSERT INTO idemesh.migrations VALUES (3, '2027-01-01 04:31:39.291966+00');
INSERT INTO idemesh.migrations VALUES (4, '2027-01-01 04:31:39.358745+00');
INSERT INTO idemesh.migrations VALUES (5, '2027-01-01 04:31:39.382476+00');
INSERT INTO idemesh.migrations VALUES (6, '2027-01-01 04:31:39.387951+00');
INSERT INTO idemesh.migrations VALUES (7, '2027-01-01 04:31:39.401864+00');
INSERT INTO idemesh.migrations VALUES (8, '2027-01-01 04:31:39.413381+00');
INSERT INTO idemesh.migrations VALUES (9, '2027-01-01 04:31:39.427945+00');
INSERT INTO idemesh.migrations VALUES (10, '2027-01-01 04:31:39.436184+00');
INSERT INTO idemesh.migrations VALUES (11, '2027-01-01 04:31:39.450475+00');
INSERT INTO idemesh.migrations VALUES (12, '2027-01-01 04:31:39.451867+00');
INSERT INTO idemesh.override_events VALUES ('CA6J2CBSKIHRRCWEZAK6PN4V7F', 'c', 'a', 'maintenance', 'on-call', 'a', '2027-01-01 04:31:46.666449+00', NULL);
INSERT INTO idemesh.peers VALUES ('c', '{"peer":"7725642048154100099/00000001","local":"7725642048154100099/00000001","table":"e791aef0-127e-48c9-86db-f8da9e23bd26/17996","truncations":0,"source":"11259.18939 11259.18940 11259.18942 11259.18943;34cdee7b2e9103fd80da6a83cacdae98","local_table":17972,"local_schema":18023}', '0/47A7C18', 11556, 18, 1798777906775468, '2027-01-01 04:31:46.766465+00', NULL, NULL, 1, 1, '1798777702.355161/a_47d4veq4/18126', NULL, '0/0');
INSERT INTO idemesh.peers VALUES ('b', '{"peer":"7725642048154100099/00000001","local":"7725642048154100099/00000001","table":"6b5de52d-08f3-4b82-b72e-0021a182bdfe/17984","truncations":0,"source":"11243.18626 11243.18627 11243.18629 11243.18630;380d2c59eb7b2edde21f054a07a9d91d","local_table":17972,"local_schema":18023}', '0/47A7B58', 11556, 18, 1798777906774975, '2027-01-01 04:31:46.767285+00', NULL, NULL, 1, 1, '1798777702.355161/a_47d4veq4/18126', NULL, '0/0');
INSERT INTO idemesh.quorum_beats VALUES ('a', 1798777900911114);
INSERT INTO idemesh.quorum_beats VALUES ('b', 1798777901438933);
INSERT INTO idemesh.quorum_beats VALUES ('c', 1798777902313725);
INSERT INTO idemesh.quorum_grants VALUES ('sC2MzNc8GBv_lDGB3-mCBDDg', '663fa9deb64d0-UX5KFR4BPWUBH', 'a', 1, false, 3375577902687440, '\x300070617900766f746564', 'started', 1798777900911106, '2027-01-01 04:31:42.771342+00');
INSERT INTO idemesh.quorum_grants VALUES ('EdtQCRk5vl7EU-Dgxi-PgM32', '663fa9e29a6db-FD6JG7HHDYFNE', 'a', 1, false, 3375577906767579, '\x30007061790063726173686564', 'started', 1798777900911106, '2027-01-01 04:31:46.874651+00');
INSERT INTO idemesh.quorum_seat VALUES (true, '{"region": "a", "voting": true, "rosters": [["a", "b", "c"]], "incarnations": {"a": 1798777900911106, "b": 1798777901438927, "c": 1798777902313721}}', '7725642048154100099/00000001/92c645ef-bddf-454a-870c-2c95fbfc2fdd/17969/18211', '1798777702.355161/17969/18211');
INSERT INTO idemesh.region VALUES (true, 'a', '92c645ef-bddf-454a-870c-2c95fbfc2fdd', 2, '{"key": ["tenant_id", "scope", "key"], "ttl": 0, "name": "public.idempotency_keys", "local": null, "state": {"column": "state", "failed": ["failed"], "pending": ["pending"], "completed": ["completed"]}, "effect": "response.id", "created": "created_at", "expires": "expires_at", "time_zone": "", "status_code": "status_code", "request_hash": "request_hash"}', false, 'GMT', 1798777899099966, 0, 'tenant_id:25,scope:25,key:25,request_hash:25,response:3802,status_code:21,state:25,created_at:1184,expires_at:1184,response_headers:3802,response_body:17,if_lost:25,doubt:25,idemesh_origin:25,idemesh_born:20,idemesh_stamp:20,idemesh_edit:20,idemesh_editor:25,idemesh_expiry:20,idemesh_floor:20,idemesh_flags:21,idemesh_extra:3802', 2, 0, NULL);
INSERT INTO idemesh.revisits OVERRIDING SYSTEM VALUE VALUES (11, '{0,pay,deleted}', NULL, 3375577903235844, 0, NULL, 0, NULL);
INSERT INTO idemesh.revisits OVERRIDING SYSTEM VALUE VALUES (12, '{0,pay,dismissed}', NULL, 3375577903209220, 0, NULL, 0, NULL);
INSERT INTO idemesh.revisits OVERRIDING SYSTEM VALUE VALUES (13, '{0,pay,held}', NULL, 3375577903195921, 0, NULL, 0, NULL);
INSERT INTO idemesh.revisits OVERRIDING SYSTEM VALUE VALUES (14, '{0,pay,in-doubt}', NULL, 3375577903234312, 0, NULL, 0, NULL);
INSERT INTO idemesh.revisits OVERRIDING SYSTEM VALUE VALUES (15, '{0,pay,dead}', NULL, 3375577903140360, 0, NULL, 0, NULL);
INSERT INTO idemesh.revisits OVERRIDING SYSTEM VALUE VALUES (16, '{0,pay,done}', NULL, 3375577903224706, 0, NULL, 0, NULL);
INSERT INTO idemesh.revisits OVERRIDING SYSTEM VALUE VALUES (18, '{0,pay,queued}', NULL, 3375577903218664, 0, NULL, 0, NULL);
INSERT INTO public.idempotency_keys VALUES ('0', 'pay', 'ancient', 'h', '{"id": "ch_ancient"}', 201, 'completed', '2020-01-01 00:00:00+00', '2101-01-01 00:00:00+00', NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO public.idempotency_keys VALUES ('0', 'pay', 'voted', 'f51506c391be04a9fa3dd9bc8b3ab190efc7dcae6d7f370b611fc9d795299526', '{"id": "ch_voted"}', 201, 'completed', '2027-01-01 04:31:42.781809+00', '2076-12-19 04:31:42.781805+00', '{"Date": ["Fri, 01 Jan 2027 04:31:42 GMT"], "Content-Type": ["text/plain; charset=utf-8"]}', '\x7b226964223a202263685f766f746564227d', NULL, NULL, 'a', 1798777902789801, 1798777902815822, 1798777902815822, 'a', 3375577902781805, 0, 66, NULL);
INSERT INTO public.idempotency_keys VALUES ('0', 'pay', 'dead', 'h', '{"id": "ch_dead_b"}', 201, 'completed', '2027-01-01 04:31:43.14036+00', '2076-12-19 04:31:43.14036+00', NULL, NULL, NULL, NULL, 'b', 1798777903142232, 1798777903164133, 1798777903164133, 'b', 3375577903140360, 0, 66, '{"note": null}');
INSERT INTO public.idempotency_keys VALUES ('0', 'pay', 'held', 'other', '{"id": "ch_held_b"}', 201, 'completed', '2027-01-01 04:31:43.195921+00', '2076-12-19 04:31:43.195921+00', NULL, NULL, NULL, NULL, 'b', 1798777903196100, 1798777903198723, 1798777903198723, 'b', 3375577903195921, 0, 66, '{"note": null}');
INSERT INTO public.idempotency_keys VALUES ('0', 'pay', 'dismissed', 'other', '{"id": "ch_dismissed_b"}', 201, 'completed', '2027-01-01 04:31:43.20922+00', '2076-12-19 04:31:43.20922+00', NULL, NULL, NULL, NULL, 'b', 1798777903209318, 1798777903210006, 1798777903210006, 'b', 3375577903209220, 0, 66, '{"note": null}');
INSERT INTO public.idempotency_keys VALUES ('0', 'pay', 'queued', 'h', '{"id": "ch_queued_b"}', 201, 'completed', '2027-01-01 04:31:43.218664+00', '2076-12-19 04:31:43.218664+00', NULL, NULL, NULL, NULL, 'b', 1798777903218779, 1798777903220695, 1798777903220695, 'b', 3375577903218664, 0, 66, '{"note": null}');
INSERT INTO public.idempotency_keys VALUES ('0', 'pay', 'done', 'h', '{"id": "ch_done_b"}', 201, 'completed', '2027-01-01 04:31:43.224706+00', '2076-12-19 04:31:43.224706+00', NULL, NULL, NULL, NULL, 'b', 1798777903224834, 1798777903232866, 1798777903232866, 'b', 3375577903224706, 0, 66, '{"note": null}');
INSERT INTO public.idempotency_keys VALUES ('0', 'pay', 'noted', 'h', '{"id": "ch_noted_b"}', 201, 'completed', '2027-01-01 04:31:43.238862+00', '2076-12-19 04:31:43.238862+00', NULL, NULL, NULL, NULL, 'b', 1798777903238915, 1798777903240895, 1798777903263638, 'b', 3375577903238862, 0, 66, '{"note": "kept"}');
INSERT INTO public.idempotency_keys VALUES ('0', 'pay', 'in-doubt', 'h', '{"id": "ch_in-doubt_b"}', 201, 'completed', '2027-01-01 04:31:43.234312+00', '2076-12-19 04:31:43.234312+00', NULL, NULL, NULL, NULL, 'b', 1798777903234422, 1798777903234994, 1798777903234994, 'b', 3375577903234312, 0, 66, '{"note": null}');
INSERT INTO public.idempotency_keys VALUES ('0', 'pay', 'crashed', '6d5a7820aa99d310b83676d839d9311cd814090e1b40ec7906ea1a7d20a49927', NULL, NULL, 'pending', '2027-01-01 04:31:46.888096+00', '2076-12-19 04:31:46.888091+00', NULL, NULL, 'hold', NULL, 'a', 1798777906891886, 1798777906891886, 1798777906891886, 'a', 3375577906888091, 0, 64, NULL);
SELECT pg_catalog.setval('idemesh.audit_id_seq', 1, true);
SELECT pg_catalog.setval('idemesh.claims_seen', 1, false);
SELECT pg_catalog.setval('idemesh.compensations_seq_seq', 6, true);
SELECT pg_catalog.setval('idemesh.conflicts_seq_seq', 5, true);
SELECT pg_catalog.setval('idemesh.evidence_id_seq', 1, true);
SELECT pg_catalog.setval('idemesh.executions_id_seq', 7, true);
SELECT pg_catalog.setval('idemesh.last_deletion', 1, false);
SELECT pg_catalog.setval('idemesh.revisits_id_seq', 18, true);
ALTER TABLE ONLY public.idempotency_keys
    ADD CONSTRAINT idempotency_keys_pkey PRIMARY KEY (tenant_id, scope, key);
CREATE FUNCTION idemesh.app_replica_identity() RETURNS regclass
    LANGUAGE sql
    RETURN 'public.idempotency_keys_pkey'::regclass;
ALTER FUNCTION idemesh.app_replica_identity() OWNER TO owner;
ALTER TABLE ONLY idemesh.attempts
    ADD CONSTRAINT attempts_pkey PRIMARY KEY (compensation_id, number);
ALTER TABLE ONLY idemesh.audit
    ADD CONSTRAINT audit_pkey PRIMARY KEY (compensation_id, id);
ALTER TABLE ONLY idemesh.compensations
    ADD CONSTRAINT compensations_pkey PRIMARY KEY (id);
ALTER TABLE ONLY idemesh.compensations
    ADD CONSTRAINT compensations_seq_key UNIQUE (seq);
ALTER TABLE ONLY idemesh.conflicts
    ADD CONSTRAINT conflicts_pkey PRIMARY KEY (id);
ALTER TABLE ONLY idemesh.conflicts
    ADD CONSTRAINT conflicts_seq_key UNIQUE (seq);
ALTER TABLE ONLY idemesh.evidence
    ADD CONSTRAINT evidence_pkey PRIMARY KEY (id);
ALTER TABLE ONLY idemesh.executions
    ADD CONSTRAINT executions_pkey PRIMARY KEY (id);
ALTER TABLE ONLY idemesh.markers
    ADD CONSTRAINT markers_pkey PRIMARY KEY (reader);
ALTER TABLE ONLY idemesh.migrations
    ADD CONSTRAINT migrations_pkey PRIMARY KEY (version);
ALTER TABLE ONLY idemesh.override_events
    ADD CONSTRAINT override_events_pkey PRIMARY KEY (id);
ALTER TABLE ONLY idemesh.peers
    ADD CONSTRAINT peers_pkey PRIMARY KEY (region);
ALTER TABLE ONLY idemesh.quorum_beats
    ADD CONSTRAINT quorum_beats_pkey PRIMARY KEY (region);
ALTER TABLE ONLY idemesh.quorum_grants
    ADD CONSTRAINT quorum_grants_pkey PRIMARY KEY (key, execution);
ALTER TABLE ONLY idemesh.quorum_seat
    ADD CONSTRAINT quorum_seat_pkey PRIMARY KEY (only_row);
ALTER TABLE ONLY idemesh.quorum_unsent
    ADD CONSTRAINT quorum_unsent_pkey PRIMARY KEY (peer, key, execution);
ALTER TABLE ONLY idemesh.region
    ADD CONSTRAINT region_pkey PRIMARY KEY (only_row);
ALTER TABLE ONLY idemesh.revisits
    ADD CONSTRAINT revisits_pkey PRIMARY KEY (id);
CREATE INDEX compensations_by_key ON idemesh.compensations USING hash (key_parts);
CREATE INDEX compensations_by_kind ON idemesh.compensations USING btree (kind, created_at, seq);
CREATE INDEX compensations_by_part_1 ON idemesh.compensations USING btree (hashtextextended(key_parts[1], (0)::bigint), created_at, seq);
CREATE INDEX compensations_by_part_2 ON idemesh.compensations USING btree (hashtextextended(key_parts[2], (0)::bigint), created_at, seq) WHERE (key_parts[2] IS NOT NULL);
CREATE INDEX compensations_by_part_3 ON idemesh.compensations USING btree (hashtextextended(key_parts[3], (0)::bigint), created_at, seq) WHERE (key_parts[3] IS NOT NULL);
CREATE INDEX compensations_by_part_4 ON idemesh.compensations USING btree (hashtextextended(key_parts[4], (0)::bigint), created_at, seq) WHERE (key_parts[4] IS NOT NULL);
CREATE INDEX compensations_by_reason ON idemesh.compensations USING btree (reason, created_at, seq);
CREATE INDEX compensations_by_state ON idemesh.compensations USING btree (state, created_at, seq);
CREATE INDEX compensations_by_time ON idemesh.compensations USING btree (created_at, seq);
CREATE INDEX compensations_due ON idemesh.compensations USING btree (due_at, seq) WHERE (state = 'queued'::text);
CREATE INDEX compensations_finished ON idemesh.compensations USING btree (state_since, seq) WHERE (state = ANY (ARRAY['done'::text, 'dismissed'::text]));
CREATE INDEX compensations_open ON idemesh.compensations USING btree (created_at, seq) INCLUDE (state, state_since, overturned) WHERE ((state = ANY (ARRAY['queued'::text, 'held'::text, 'dead'::text])) OR overturned);
CREATE INDEX compensations_overturned ON idemesh.compensations USING btree (created_at, seq) WHERE overturned;
CREATE INDEX compensations_receiver_gone ON idemesh.compensations USING btree (seq) WHERE (receiver_gone AND (state = 'dead'::text));
CREATE INDEX conflicts_by_kind ON idemesh.conflicts USING btree (kind, detected_at, seq);
CREATE INDEX conflicts_by_part_1 ON idemesh.conflicts USING btree (hashtextextended(key_parts[1], (0)::bigint), detected_at, seq);
CREATE INDEX conflicts_by_part_2 ON idemesh.conflicts USING btree (hashtextextended(key_parts[2], (0)::bigint), detected_at, seq) WHERE (key_parts[2] IS NOT NULL);
CREATE INDEX conflicts_by_part_3 ON idemesh.conflicts USING btree (hashtextextended(key_parts[3], (0)::bigint), detected_at, seq) WHERE (key_parts[3] IS NOT NULL);
CREATE INDEX conflicts_by_part_4 ON idemesh.conflicts USING btree (hashtextextended(key_parts[4], (0)::bigint), detected_at, seq) WHERE (key_parts[4] IS NOT NULL);
CREATE INDEX conflicts_by_time ON idemesh.conflicts USING btree (detected_at, seq);
CREATE INDEX evidence_by_compensation ON idemesh.evidence USING btree (compensation_id);
CREATE INDEX executions_by_key ON idemesh.executions USING hash (key_parts);
CREATE INDEX quorum_grants_by_expiry ON idemesh.quorum_grants USING btree (expires);
CREATE INDEX quorum_grants_by_step ON idemesh.quorum_grants USING btree (step, execution) WHERE ((step IS NOT NULL) AND (round < 2147483647));
CREATE INDEX quorum_unsent_by_grant ON idemesh.quorum_unsent USING btree (key, execution);
CREATE INDEX revisits_by_key ON idemesh.revisits USING hash (key_parts);
CREATE INDEX revisits_due ON idemesh.revisits USING btree (due) WHERE (due IS NOT NULL);
CREATE INDEX revisits_forget ON idemesh.revisits USING btree (forget) WHERE (forget IS NOT NULL);
CREATE INDEX revisits_set_aside ON idemesh.revisits USING btree (since) WHERE (error IS NOT NULL);
CREATE TRIGGER redact BEFORE INSERT OR UPDATE OF loser, winner ON idemesh.compensations FOR EACH ROW EXECUTE FUNCTION idemesh.redact_copies();
CREATE TRIGGER redact BEFORE INSERT OR UPDATE OF loser, winner ON idemesh.conflicts FOR EACH ROW EXECUTE FUNCTION idemesh.redact_copies();
CREATE TRIGGER redact BEFORE INSERT OR UPDATE OF "row" ON idemesh.evidence FOR EACH ROW EXECUTE FUNCTION idemesh.redact_copies();
CREATE TRIGGER refuse_while_paused BEFORE INSERT OR UPDATE OF seq ON idemesh.markers FOR EACH STATEMENT EXECUTE FUNCTION idemesh.refuse_while_paused();
CREATE TRIGGER track BEFORE UPDATE ON idemesh.compensations FOR EACH ROW EXECUTE FUNCTION idemesh.track_compensation();
CREATE TRIGGER track BEFORE UPDATE ON idemesh.peers FOR EACH ROW WHEN ((new.caught_up_at IS DISTINCT FROM old.caught_up_at)) EXECUTE FUNCTION idemesh.track_peer();
CREATE TRIGGER "00_idemesh_save" BEFORE UPDATE OF idemesh_extra ON public.idempotency_keys FOR EACH ROW WHEN (((current_setting('idemesh.restoring'::text, true) = 'on'::text) OR (false AND idemesh.app_columns()))) EXECUTE FUNCTION idemesh.save_merged();
CREATE TRIGGER zz_idemesh_change BEFORE DELETE OR UPDATE ON public.idempotency_keys FOR EACH ROW WHEN ((current_setting('idemesh.merging'::text, ('idemesh.app_columns()'::regprocedure IS NOT NULL)) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION idemesh.stamp_change();
CREATE TRIGGER zz_idemesh_insert BEFORE INSERT ON public.idempotency_keys FOR EACH ROW WHEN ((current_setting('idemesh.merging'::text, ('idemesh.app_columns()'::regprocedure IS NOT NULL)) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION idemesh.stamp_insert();
CREATE TRIGGER zz_idemesh_truncate BEFORE TRUNCATE ON public.idempotency_keys FOR EACH STATEMENT WHEN ((true OR idemesh.app_columns())) EXECUTE FUNCTION idemesh.before_truncate();
CREATE TRIGGER zzz_idemesh_restore BEFORE UPDATE OF idemesh_extra ON public.idempotency_keys FOR EACH ROW WHEN (((current_setting('idemesh.restoring'::text, true) = 'on'::text) OR (false AND idemesh.app_columns()))) EXECUTE FUNCTION idemesh.restore_merged();
ALTER TABLE ONLY idemesh.attempts
    ADD CONSTRAINT attempts_compensation_id_fkey FOREIGN KEY (compensation_id) REFERENCES idemesh.compensations(id) ON DELETE CASCADE;
ALTER TABLE ONLY idemesh.audit
    ADD CONSTRAINT audit_compensation_id_fkey FOREIGN KEY (compensation_id) REFERENCES idemesh.compensations(id) ON DELETE CASCADE;
ALTER TABLE ONLY idemesh.quorum_unsent
    ADD CONSTRAINT quorum_unsent_key_execution_fkey FOREIGN KEY (key, execution) REFERENCES idemesh.quorum_grants(key, execution) ON DELETE CASCADE;
CREATE PUBLICATION idemesh_inserts WITH (publish = 'insert', publish_via_partition_root = true);
ALTER PUBLICATION idemesh_inserts OWNER TO owner;
CREATE PUBLICATION idemesh_updates WITH (publish = 'update', publish_via_partition_root = true);
ALTER PUBLICATION idemesh_updates OWNER TO owner;
ALTER PUBLICATION idemesh_inserts ADD TABLE ONLY idemesh.executions WHERE ((editor = 'a'::text));
ALTER PUBLICATION idemesh_updates ADD TABLE ONLY idemesh.markers;
ALTER PUBLICATION idemesh_inserts ADD TABLE ONLY public.idempotency_keys WHERE ((idemesh_editor = 'a'::text));
ALTER PUBLICATION idemesh_updates ADD TABLE ONLY public.idempotency_keys;
GRANT USAGE ON SCHEMA idemesh TO agent;
GRANT ALL ON FUNCTION idemesh.announce_stale() TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE public.idempotency_keys TO app;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE public.idempotency_keys TO agent;
GRANT ALL ON FUNCTION idemesh.app_effect_may_differ(a public.idempotency_keys, b public.idempotency_keys) TO agent;
GRANT ALL ON FUNCTION idemesh.app_expiry_changed(a public.idempotency_keys, b public.idempotency_keys) TO agent;
GRANT ALL ON FUNCTION idemesh.app_key(r public.idempotency_keys) TO agent;
GRANT ALL ON FUNCTION idemesh.app_stamps(r public.idempotency_keys) TO agent;
GRANT ALL ON FUNCTION idemesh.app_columns() TO agent;
GRANT ALL ON FUNCTION idemesh.app_expiry(r public.idempotency_keys, idemesh_start bigint) TO agent;
GRANT ALL ON FUNCTION idemesh.app_expired(r public.idempotency_keys, clock bigint) TO agent;
GRANT ALL ON FUNCTION idemesh.app_key_json(r public.idempotency_keys) TO agent;
GRANT ALL ON FUNCTION idemesh.app_readable() TO agent;
GRANT ALL ON FUNCTION idemesh.app_same_key(a public.idempotency_keys, b public.idempotency_keys) TO agent;
GRANT ALL ON FUNCTION idemesh.app_state(r public.idempotency_keys) TO agent;
GRANT ALL ON FUNCTION idemesh.app_state_changed(a public.idempotency_keys, b public.idempotency_keys) TO agent;
GRANT ALL ON FUNCTION idemesh.app_stored(idemesh_row public.idempotency_keys) TO agent;
GRANT ALL ON FUNCTION idemesh.image(anyelement) TO agent;
GRANT ALL ON FUNCTION idemesh.app_written(idemesh_since bigint) TO agent;
GRANT ALL ON FUNCTION idemesh.as_saved(changed anyelement, OUT saved anyelement) TO agent;
GRANT ALL ON FUNCTION idemesh.awaited_peers(OUT region text, OUT heard_until timestamp with time zone) TO agent;
REVOKE ALL ON FUNCTION idemesh.before_truncate() FROM PUBLIC;
GRANT ALL ON FUNCTION idemesh.before_truncate() TO agent;
REVOKE ALL ON FUNCTION idemesh.claim_compensation(except_ids text[]) FROM PUBLIC;
GRANT ALL ON FUNCTION idemesh.claim_compensation(except_ids text[]) TO agent;
GRANT ALL ON FUNCTION idemesh.column_names(relation oid) TO agent;
GRANT ALL ON FUNCTION idemesh.delete_row(old anyelement, wanted text[], relation oid, clock bigint, moment bigint, contested boolean, doubt text) TO agent;
GRANT ALL ON FUNCTION idemesh.deletion_unseen() TO agent;
GRANT ALL ON FUNCTION idemesh.end_execution(old record, wanted text[], relation oid, moment bigint) TO agent;
GRANT ALL ON FUNCTION idemesh.end_hidden(old anyelement, wanted text[], states integer[], moment bigint) TO agent;
GRANT ALL ON FUNCTION idemesh.finish_earlier(new anyelement, wanted text[]) TO agent;
GRANT ALL ON FUNCTION idemesh.hand_over(old record, wanted text[], relation oid, moment bigint) TO agent;
GRANT ALL ON FUNCTION idemesh.hide(kept anyelement, wanted text[], relation oid) TO agent;
GRANT ALL ON FUNCTION idemesh.history(subject anyelement, wanted text[], clock bigint, inserting boolean, OUT next_time bigint, OUT next_floor bigint, OUT contested boolean) TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.compensations TO agent;
GRANT ALL ON FUNCTION idemesh.hold_for_new_mapping() TO agent;
GRANT ALL ON FUNCTION idemesh.horizon() TO agent;
GRANT ALL ON FUNCTION idemesh.item_in_doubt(wanted text[], clock bigint) TO agent;
GRANT ALL ON FUNCTION idemesh.known_horizon() TO agent;
GRANT ALL ON FUNCTION idemesh.later_verdict(sent_kind text, sent_reason text, kind text, reason text) TO agent;
GRANT ALL ON FUNCTION idemesh.meaning(old anyelement, new anyelement, relation oid, clock bigint, in_doubt boolean) TO agent;
GRANT ALL ON FUNCTION idemesh.must_read_table() TO agent;
GRANT ALL ON FUNCTION idemesh.note_claims(seen integer) TO agent;
GRANT ALL ON FUNCTION idemesh.note_deletion() TO agent;
GRANT ALL ON FUNCTION idemesh.redact(source jsonb, entries jsonb) TO agent;
REVOKE ALL ON FUNCTION idemesh.redact_copies() FROM PUBLIC;
GRANT ALL ON FUNCTION idemesh.redact_copies() TO agent;
GRANT ALL ON FUNCTION idemesh.redact_path(value jsonb, path text[]) TO agent;
GRANT ALL ON FUNCTION idemesh.refuse(old anyelement, new anyelement, wanted text[], doubt text) TO agent;
GRANT ALL ON FUNCTION idemesh.refuse_while_paused() TO agent;
GRANT ALL ON FUNCTION idemesh.remove_row(old anyelement, wanted text[], relation oid, clock bigint, moment bigint, contested boolean) TO agent;
GRANT ALL ON FUNCTION idemesh.restore_merged() TO agent;
GRANT ALL ON FUNCTION idemesh.row_json(source anyelement) TO agent;
GRANT ALL ON FUNCTION idemesh.same_but(old_row anyelement, new_row anyelement, ignored text, relation oid) TO agent;
GRANT ALL ON FUNCTION idemesh.same_values(old anyelement, new anyelement, ignored text[], relation oid) TO agent;
GRANT ALL ON FUNCTION idemesh.save_merged() TO agent;
GRANT ALL ON FUNCTION idemesh.server() TO agent;
REVOKE ALL ON FUNCTION idemesh.stamp_change() FROM PUBLIC;
GRANT ALL ON FUNCTION idemesh.stamp_change() TO agent;
REVOKE ALL ON FUNCTION idemesh.stamp_insert() FROM PUBLIC;
GRANT ALL ON FUNCTION idemesh.stamp_insert() TO agent;
GRANT ALL ON FUNCTION idemesh.stamped(old record, new record, meaning text, clock bigint, moment bigint, next_floor bigint) TO agent;
GRANT ALL ON FUNCTION idemesh.stored_if(wanted boolean, subject anyelement) TO agent;
GRANT ALL ON FUNCTION idemesh.track_compensation() TO agent;
GRANT ALL ON FUNCTION idemesh.track_peer() TO agent;
REVOKE ALL ON FUNCTION idemesh.write_format_2() FROM PUBLIC;
GRANT ALL ON FUNCTION idemesh.write_format_2() TO agent;
GRANT ALL ON FUNCTION idemesh.written_format() TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.attempts TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.audit TO agent;
GRANT USAGE,UPDATE ON SEQUENCE idemesh.audit_id_seq TO agent;
GRANT USAGE,UPDATE ON SEQUENCE idemesh.claims_seen TO agent;
GRANT USAGE,UPDATE ON SEQUENCE idemesh.compensations_seq_seq TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.conflicts TO agent;
GRANT USAGE,UPDATE ON SEQUENCE idemesh.conflicts_seq_seq TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.evidence TO agent;
GRANT USAGE,UPDATE ON SEQUENCE idemesh.evidence_id_seq TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.executions TO agent;
GRANT USAGE,UPDATE ON SEQUENCE idemesh.executions_id_seq TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.revisits TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.gate TO agent;
GRANT USAGE,UPDATE ON SEQUENCE idemesh.last_deletion TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.markers TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.migrations TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.override_events TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.overrides TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.peers TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.quorum_beats TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.quorum_grants TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.quorum_seat TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.quorum_unsent TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.region TO agent;
GRANT USAGE,UPDATE ON SEQUENCE idemesh.revisits_id_seq TO agent;
GRANT ALL ON FUNCTION idemesh.app_replica_identity() TO agent;
ALTER DEFAULT PRIVILEGES FOR ROLE owner IN SCHEMA public GRANT USAGE ON SEQUENCES  TO app;
ALTER DEFAULT PRIVILEGES FOR ROLE owner IN SCHEMA public GRANT SELECT,INSERT,DELETE,UPDATE ON TABLES  TO app;
-- PostgreSQL database dump complete

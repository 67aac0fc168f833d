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
CREATE FUNCTION idemesh.awaited_peers(OUT region text, OUT heard_until timestamp with time zone) RETURNS SETOF record
    LANGUAGE plpgsql STABLE
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET jit TO 'off'
    AS $$
BEGIN
    RETURN QUERY
    SELECT p.region, CASE WHEN p.resync IS NULL AND p.caught_up_at <= clock_timestamp() THEN p.caught_up_at ELSE '-infinity' END
    FROM idemesh.peers p WHERE p.region NOT IN (SELECT o.from_region FROM idemesh.overrides o);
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
    WITH kept AS (
        INSERT INTO idemesh.executions (key_parts, origin, born, stamp, edit, editor, expiry, floor, flags, columns, image)
        SELECT ARRAY[t."tenant_id"::text, t."scope"::text, t."key"::text], coalesce(t.idemesh_origin, 'a'), coalesce(t.idemesh_born, least(greatest((date_part('epoch', t."created_at") * 1000000), 0), 1798777703150109)::bigint), coalesce(t.idemesh_stamp, 1), coalesce(t.idemesh_edit, 1), coalesce(t.idemesh_editor, ''), coalesce(t.idemesh_expiry, greatest(least((date_part('epoch', t."expires_at") * 1000000), 9000000000000000000), 1)::bigint), coalesce(t.idemesh_floor, 0), coalesce(t.idemesh_flags, (16 + CASE WHEN t."state"::text IN ('completed') THEN 2 WHEN t."state"::text IN ('failed') THEN 1 ELSE 0 END)::smallint), names, idemesh.image(t.*)
        FROM "public"."idempotency_keys" t WHERE t.idemesh_editor = 'a' AND t.idemesh_edit > unsent
        RETURNING key_parts)
    INSERT INTO idemesh.revisits (key_parts, due) SELECT kept.key_parts, 0 FROM kept;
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
          SELECT coalesce(t.idemesh_origin, 'a'), coalesce(t.idemesh_born, least(greatest((date_part('epoch', t."created_at") * 1000000), 0), 1798777703150109)::bigint), coalesce(t.idemesh_stamp, 1), coalesce(t.idemesh_edit, 1), coalesce(t.idemesh_editor, ''), coalesce(t.idemesh_expiry, greatest(least((date_part('epoch', t."expires_at") * 1000000), 9000000000000000000), 1)::bigint), coalesce(t.idemesh_floor, 0), coalesce(t.idemesh_flags, (16 + CASE WHEN t."state"::text IN ('completed') THEN 2 WHEN t."state"::text IN ('failed') THEN 1 ELSE 0 END)::smallint), false FROM "public"."idempotency_keys" t WHERE t."tenant_id" = subject."tenant_id" AND t."scope" = subject."scope" AND t."key" = subject."key") v;
END $$;
ALTER FUNCTION idemesh.history(subject anyelement, wanted text[], clock bigint, inserting boolean, OUT next_time bigint, OUT next_floor bigint, OUT contested boolean) OWNER TO owner;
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
CREATE FUNCTION idemesh.retire(leaving anyelement, wanted text[], relation oid, clock bigint, moment bigint, contested boolean, ending integer) RETURNS void
    LANGUAGE plpgsql
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
DECLARE
    lived_out boolean := leaving.idemesh_expiry <= clock AND ending & 32 = 0;
BEGIN
    IF lived_out AND NOT contested THEN
        IF leaving.idemesh_expiry < idemesh.horizon() THEN
            RETURN;
        END IF;
        INSERT INTO idemesh.revisits (key_parts, forget) VALUES (wanted, leaving.idemesh_expiry);
    ELSE
        INSERT INTO idemesh.revisits (key_parts, due) VALUES (wanted, 0);
    END IF;
    INSERT INTO idemesh.executions (key_parts, origin, born, stamp, edit, editor, expiry, floor, flags, columns, image)
    VALUES (wanted, leaving.idemesh_origin, leaving.idemesh_born, leaving.idemesh_stamp,
            CASE WHEN lived_out THEN leaving.idemesh_edit ELSE moment END,
            CASE WHEN lived_out THEN leaving.idemesh_editor ELSE 'a' END,
            leaving.idemesh_expiry, leaving.idemesh_floor,
            leaving.idemesh_flags | CASE WHEN lived_out THEN 0 ELSE ending END,
            idemesh.column_names(relation), idemesh.image(leaving));
END $$;
ALTER FUNCTION idemesh.retire(leaving anyelement, wanted text[], relation oid, clock bigint, moment bigint, contested boolean, ending integer) OWNER TO owner;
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
CREATE FUNCTION idemesh.stamp_change() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
#variable_conflict use_variable
DECLARE
    wanted        text[] := ARRAY[OLD."tenant_id"::text, OLD."scope"::text, OLD."key"::text];
    clock         bigint := (date_part('epoch', clock_timestamp()) * 1000000)::bigint;
    moment        bigint;
    next_floor    bigint;
    contested     boolean;
    was           integer;
    becomes       integer;
    expiry        bigint;
    state_changed boolean;
    restarts      boolean;
    doubt         text;
    marks         integer;
BEGIN
    PERFORM FROM idemesh.executions e WHERE e.key_parts = wanted;
    contested := FOUND;
    -- A handler writes its own pending row. That is nearly every update, and Postgres prepares each
    -- expression anew in every transaction, so it gets what the rules below would give, in fewer.
    IF NOT contested AND OLD.idemesh_flags = 0 AND OLD.idemesh_origin = 'a' AND OLD.idemesh_extra IS NULL
            AND NEW."tenant_id" = OLD."tenant_id" AND NEW."scope" = OLD."scope" AND NEW."key" = OLD."key" AND NOT (NEW."expires_at" IS DISTINCT FROM OLD."expires_at") THEN
        NEW.idemesh_edit := greatest(clock, greatest(OLD.idemesh_edit, OLD.idemesh_born) + 1);
        NEW.idemesh_stamp := CASE WHEN (NEW."state"::text IS DISTINCT FROM OLD."state"::text) THEN NEW.idemesh_edit ELSE OLD.idemesh_stamp END;
        NEW.idemesh_flags := (CASE WHEN NEW."state"::text IN ('completed') THEN 2 WHEN NEW."state"::text IN ('failed') THEN 1 ELSE 0 END);
        NEW.idemesh_origin := 'a';
        NEW.idemesh_editor := 'a';
        NEW.idemesh_born := OLD.idemesh_born;
        NEW.idemesh_expiry := OLD.idemesh_expiry;
        NEW.idemesh_floor := OLD.idemesh_floor;
        NEW.idemesh_extra := NULL;
        RETURN NEW;
    END IF;
    IF OLD.idemesh_origin IS NULL THEN
        SELECT coalesce(OLD.idemesh_origin, 'a'), coalesce(OLD.idemesh_born, least(greatest((date_part('epoch', OLD."created_at") * 1000000), 0), 1798777703150109)::bigint), coalesce(OLD.idemesh_stamp, 1), coalesce(OLD.idemesh_edit, 1), coalesce(OLD.idemesh_editor, ''), coalesce(OLD.idemesh_expiry, greatest(least((date_part('epoch', OLD."expires_at") * 1000000), 9000000000000000000), 1)::bigint), coalesce(OLD.idemesh_floor, 0), coalesce(OLD.idemesh_flags, (16 + CASE WHEN OLD."state"::text IN ('completed') THEN 2 WHEN OLD."state"::text IN ('failed') THEN 1 ELSE 0 END)::smallint)
        INTO OLD.idemesh_origin, OLD.idemesh_born, OLD.idemesh_stamp, OLD.idemesh_edit,
             OLD.idemesh_editor, OLD.idemesh_expiry, OLD.idemesh_floor, OLD.idemesh_flags;
    END IF;
    was := OLD.idemesh_flags & 3;
    moment := greatest(clock, OLD.idemesh_edit + 1, OLD.idemesh_born + 1);
    next_floor := OLD.idemesh_floor;
    IF contested THEN
        SELECT greatest(moment, h.next_time), greatest(next_floor, h.next_floor) INTO moment, next_floor
        FROM idemesh.history(OLD, wanted, clock, false) h;
    END IF;
    IF OLD.idemesh_origin <> 'a' OR was = 1 THEN
        SELECT c.id INTO doubt FROM idemesh.compensations c
        WHERE c.key_parts = wanted AND c.kind = 'in_doubt' AND c.reason NOT IN ('server_error', 'region_removed')
          -- An item sent without a person says nothing of whether its handler is gone.
          AND (c.state IN ('held', 'queued', 'dead') OR c.state = 'done' AND c.decided_by = 'compensation.deliver_held' AND c.keep_until > clock)
        ORDER BY c.created_at DESC LIMIT 1;
    END IF;
    IF TG_OP = 'DELETE' OR wanted <> ARRAY[NEW."tenant_id"::text, NEW."scope"::text, NEW."key"::text] THEN
        IF OLD.idemesh_expiry > clock THEN
            IF doubt IS NOT NULL AND was = 2 THEN
                INSERT INTO idemesh.evidence (compensation_id, operation) VALUES (doubt, 'delete');
                RAISE WARNING 'idemesh: the row was kept: another region completed this key while an execution here is in doubt';
                RETURN NULL;
            END IF;
            IF contested THEN
                -- Settled executions behind the row end with it, but a completed one outlives an unfinished row.
                INSERT INTO idemesh.executions (key_parts, origin, born, stamp, edit, editor, expiry, floor, flags, columns, image)
                SELECT wanted, v.origin, v.born, v.stamp, moment, 'a', v.expiry, v.floor, v.flags | 4, v.columns, v.image
                FROM (SELECT DISTINCT ON (e.origin, e.born) e.* FROM idemesh.executions e WHERE e.key_parts = wanted
                      ORDER BY e.origin, e.born, e.flags & 3 = 2 DESC, e.stamp DESC,
                               e.flags & 4 DESC, e.edit DESC, e.editor COLLATE "C" DESC) v
                WHERE v.flags & 4 = 0 AND (v.flags & 3 = 1 OR v.flags & 3 = 2 AND was = 2);
            END IF;
        END IF;
        PERFORM idemesh.retire(OLD, wanted, TG_RELID, clock, moment, contested, 4);
        IF TG_OP = 'DELETE' THEN
            RETURN OLD;
        END IF;
        -- The row moves to another key, where it starts an execution that may not be a run.
        wanted := ARRAY[NEW."tenant_id"::text, NEW."scope"::text, NEW."key"::text];
        SELECT greatest(moment, h.next_time), h.next_floor, h.contested INTO moment, next_floor, contested
        FROM idemesh.history(NEW, wanted, clock, true) h;
        becomes := (CASE WHEN NEW."state"::text IN ('completed') THEN 2 WHEN NEW."state"::text IN ('failed') THEN 1 ELSE 0 END);
        expiry := greatest(least((date_part('epoch', NEW."expires_at") * 1000000), 9000000000000000000), 1)::bigint;
        marks := 8;
    ELSE
        becomes := (CASE WHEN NEW."state"::text IN ('completed') THEN 2 WHEN NEW."state"::text IN ('failed') THEN 1 ELSE 0 END);
        state_changed := (NEW."state"::text IS DISTINCT FROM OLD."state"::text);
        expiry := CASE WHEN (NEW."expires_at" IS DISTINCT FROM OLD."expires_at") THEN greatest(least((date_part('epoch', NEW."expires_at") * 1000000), 9000000000000000000), 1)::bigint ELSE OLD.idemesh_expiry END;
        -- A pending row that settles after its expiry is a slow handler, not a new run.
        restarts := least(OLD.idemesh_expiry, greatest(least((date_part('epoch', OLD."expires_at") * 1000000), 9000000000000000000), 1)::bigint) <= clock AND (was <> 0 OR becomes = 0)
            AND ((NEW."expires_at" IS DISTINCT FROM OLD."expires_at") AND expiry > clock OR was = 2 AND becomes <> 2);
        IF restarts THEN
            PERFORM idemesh.retire(OLD, wanted, TG_RELID, clock, moment, contested, 4);
            IF was = 2 THEN
                next_floor := greatest(next_floor, OLD.idemesh_edit);
            END IF;
            -- If nothing but the expiry moved, the old result is being revived, not run again.
            marks := CASE WHEN becomes = 2 AND idemesh.same_but(OLD, NEW, 'expires_at', TG_RELID) THEN 8 ELSE 0 END;
        ELSIF was = 2 THEN
            IF doubt IS NOT NULL AND OLD.idemesh_expiry > clock AND NOT idemesh.same_but(OLD, NEW, 'expires_at', TG_RELID) THEN
                INSERT INTO idemesh.evidence (compensation_id, operation, "row") VALUES (doubt, 'update', idemesh.row_json(NEW));
                RAISE WARNING 'idemesh: the row was left as it is: another region completed this key while an execution here is in doubt';
                RETURN OLD;
            ELSIF becomes <> 2 THEN
                INSERT INTO idemesh.conflicts (id, kind, rule, key, key_parts, loser, winner)
                VALUES (replace(gen_random_uuid()::text, '-', ''), 'refused_update', 'completed_is_final', jsonb_build_object('tenant_id', OLD."tenant_id", 'scope', OLD."scope", 'key', OLD."key"), wanted,
                        jsonb_build_object('region', 'a'::text, 'row', idemesh.row_json(NEW)),
                        jsonb_build_object('region', OLD.idemesh_origin, 'row', idemesh.row_json(OLD)));
                RAISE WARNING 'idemesh: the row was left as it is: a completed key stays completed until it expires or is deleted';
                RETURN OLD;
            END IF;
            state_changed := false;
        ELSIF state_changed AND (OLD.idemesh_origin <> 'a' OR OLD.idemesh_flags & 16 <> 0 OR doubt IS NOT NULL) THEN
            -- While an execution here is in doubt, this write may be its late outcome or a rerun. Neither settles the doubt.
            IF doubt IS NOT NULL AND becomes = 2 THEN
                INSERT INTO idemesh.evidence (compensation_id, operation, "row") VALUES (doubt, 'update', idemesh.row_json(NEW));
            END IF;
            PERFORM idemesh.retire(OLD, wanted, TG_RELID, clock, moment, contested, 4
                + CASE WHEN becomes = 2 AND doubt IS NULL THEN 32 ELSE 0 END);
            marks := 8;
        END IF;
    END IF;
    IF marks IS NOT NULL THEN
        NEW.idemesh_origin := 'a';
        NEW.idemesh_born := moment;
        NEW.idemesh_stamp := moment;
        NEW.idemesh_expiry := expiry;
        NEW.idemesh_floor := next_floor;
        NEW.idemesh_flags := becomes + marks;
    ELSE
        NEW.idemesh_origin := OLD.idemesh_origin;
        NEW.idemesh_born := OLD.idemesh_born;
        NEW.idemesh_stamp := CASE WHEN state_changed THEN moment ELSE OLD.idemesh_stamp END;
        -- Shortening an expiry cannot undo the time that the key has already been in use.
        NEW.idemesh_expiry := greatest(expiry, least(OLD.idemesh_expiry, clock));
        -- Retrying a failure is a new run, which succeeds whatever has ended meanwhile.
        NEW.idemesh_floor := CASE WHEN state_changed AND was = 1 THEN next_floor ELSE OLD.idemesh_floor END;
        NEW.idemesh_flags := OLD.idemesh_flags - was + becomes;
    END IF;
    NEW.idemesh_edit := moment;
    NEW.idemesh_editor := 'a';
    NEW.idemesh_extra := NULL;
    IF OLD.idemesh_extra IS NOT NULL AND restarts IS NOT TRUE THEN
        -- A value that waits for its column is outdated once the application writes that column.
        SELECT jsonb_object_agg(x.key, x.value) INTO NEW.idemesh_extra FROM jsonb_each(OLD.idemesh_extra) x
        WHERE idemesh.row_json(NEW) -> x.key IS NOT DISTINCT FROM idemesh.row_json(OLD) -> x.key;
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
    wanted text[] := ARRAY[NEW."tenant_id"::text, NEW."scope"::text, NEW."key"::text];
    moment bigint := (date_part('epoch', clock_timestamp()) * 1000000)::bigint;
    past   record;
BEGIN
    NEW.idemesh_floor := 0;
    NEW.idemesh_expiry := greatest(least((date_part('epoch', NEW."expires_at") * 1000000), 9000000000000000000), 1)::bigint;
    PERFORM FROM idemesh.executions e WHERE e.key_parts = wanted
    UNION ALL SELECT FROM "public"."idempotency_keys" t WHERE t."tenant_id" = NEW."tenant_id" AND t."scope" = NEW."scope" AND t."key" = NEW."key";
    IF FOUND THEN
        past := idemesh.history(NEW, wanted, moment, true);
        moment := past.next_time;
        NEW.idemesh_floor := past.next_floor;
        IF past.contested THEN
            INSERT INTO idemesh.revisits (key_parts, due) VALUES (wanted, 0);
        END IF;
    END IF;
    -- A row that comes with stamps was copied from somewhere, and may not be a run at all.
    NEW.idemesh_flags := (CASE WHEN NEW."state"::text IN ('completed') THEN 2 WHEN NEW."state"::text IN ('failed') THEN 1 ELSE 0 END) + CASE WHEN NEW.idemesh_born > 0 THEN 8 ELSE 0 END;
    NEW.idemesh_origin := 'a';
    NEW.idemesh_editor := 'a';
    NEW.idemesh_born := moment;
    NEW.idemesh_stamp := moment;
    NEW.idemesh_edit := moment;
    RETURN NEW;
END $$;
ALTER FUNCTION idemesh.stamp_insert() OWNER TO owner;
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
    IF NEW.state <> 'done' AND (NEW.kind, NEW.reason) <> (OLD.kind, OLD.reason) THEN
        INSERT INTO idemesh.audit (compensation_id, action, actor, from_state, to_state, note)
        VALUES (OLD.id, 'rejudge', 'merge', OLD.state, NEW.state,
                format('%s (%s) became %s (%s)', OLD.kind, OLD.reason, NEW.kind, NEW.reason));
        -- Even an attempt that failed may have been acted on.
        IF OLD.attempts > 0 THEN
            NEW.later_verdict := CASE WHEN NEW.reason = 'withdrawn' THEN NEW.reason
                                      WHEN NEW.kind <> OLD.kind THEN NEW.kind ELSE OLD.later_verdict END;
        END IF;
    END IF;
    IF NEW.later_verdict IS DISTINCT FROM OLD.later_verdict THEN
        NEW.overturned := true;
        INSERT INTO idemesh.audit (compensation_id, action, actor, from_state, to_state, note)
        VALUES (OLD.id, 'overturn', 'merge', NEW.state, NEW.state, 'after it was sent: ' || NEW.later_verdict);
    END IF;
    RETURN NEW;
END $$;
ALTER FUNCTION idemesh.track_compensation() OWNER TO owner;
SET default_tablespace = '';
SET default_table_access_method = heap;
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
    CONSTRAINT compensations_kind_check CHECK ((kind = ANY (ARRAY['duplicate'::text, 'payload_mismatch'::text, 'in_doubt'::text]))),
    CONSTRAINT compensations_state_check CHECK ((state = ANY (ARRAY['queued'::text, 'held'::text, 'done'::text, 'dead'::text, 'dismissed'::text])))
);
ALTER TABLE idemesh.compensations OWNER TO owner;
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
    since bigint DEFAULT 0 NOT NULL
);
ALTER TABLE idemesh.revisits OWNER TO owner;
CREATE VIEW idemesh.gate AS
 SELECT c.id,
    c.seq,
    c.key_parts,
    c.due_at,
        CASE
            WHEN (c.leased_until > statement_timestamp()) THEN 'answer'::text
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
    resyncs bigint DEFAULT 0 NOT NULL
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
    expires bigint NOT NULL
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
INSERT INTO idemesh.attempts VALUES ('5542a4dd14f80efaf28228ee452a5b3e', 1, 'webhook', 'duplicate', 'plain', '2027-01-01 04:28:26.809414+00', '2027-01-01 04:28:26.844225+00', 'delivered', 200, '200 OK');
INSERT INTO idemesh.attempts VALUES ('f01e8a0f4d9f80ff6dadc0c565be3f20', 1, 'webhook', 'duplicate', 'plain', '2027-01-01 04:28:26.80933+00', '2027-01-01 04:28:26.851784+00', 'failed', 500, '500 Internal Server Error');
INSERT INTO idemesh.attempts VALUES ('82a62a694162fbeeaf7155294601e405', 1, 'webhook', 'duplicate', 'plain', '2027-01-01 04:28:26.809418+00', '2027-01-01 04:28:26.9275+00', 'failed', 500, '500 Internal Server Error; Retry-After 277777h46m39s');
INSERT INTO idemesh.attempts VALUES ('f01e8a0f4d9f80ff6dadc0c565be3f20', 2, 'webhook', 'duplicate', 'plain', '2027-01-01 04:28:28.339567+00', '2027-01-01 04:28:28.347231+00', 'failed', 500, '500 Internal Server Error');
INSERT INTO idemesh.attempts VALUES ('f01e8a0f4d9f80ff6dadc0c565be3f20', 3, 'webhook', 'duplicate', 'plain', '2027-01-01 04:28:30.726022+00', '2027-01-01 04:28:30.733599+00', 'failed', 500, '500 Internal Server Error');
INSERT INTO idemesh.attempts VALUES ('f01e8a0f4d9f80ff6dadc0c565be3f20', 4, 'webhook', 'duplicate', 'plain', '2027-01-01 04:28:35.420922+00', '2027-01-01 04:28:35.42737+00', 'failed', 500, '500 Internal Server Error');
INSERT INTO idemesh.attempts VALUES ('f01e8a0f4d9f80ff6dadc0c565be3f20', 5, 'webhook', 'duplicate', 'plain', '2027-01-01 04:28:44.676846+00', '2027-01-01 04:28:44.683014+00', 'failed', 500, '500 Internal Server Error');
INSERT INTO idemesh.attempts VALUES ('f01e8a0f4d9f80ff6dadc0c565be3f20', 6, 'webhook', 'duplicate', 'plain', '2027-01-01 04:29:07.105448+00', '2027-01-01 04:29:07.133284+00', 'failed', 500, '500 Internal Server Error');
INSERT INTO idemesh.attempts VALUES ('f01e8a0f4d9f80ff6dadc0c565be3f20', 7, 'webhook', 'duplicate', 'plain', '2027-01-01 04:29:39.864433+00', '2027-01-01 04:29:39.916036+00', 'failed', 500, '500 Internal Server Error');
INSERT INTO idemesh.attempts VALUES ('f01e8a0f4d9f80ff6dadc0c565be3f20', 8, 'webhook', 'duplicate', 'plain', '2027-01-01 04:31:13.589975+00', '2027-01-01 04:31:13.603094+00', 'failed', 500, '500 Internal Server Error');
INSERT INTO idemesh.audit OVERRIDING SYSTEM VALUE VALUES ('653afa31fdeff8bd4cd6858c1b6d5452', 1, '2027-01-01 04:31:23.867684+00', 'dismiss', 'on-call', 'held', 'dismissed', 'both were meant');
INSERT INTO idemesh.compensations OVERRIDING SYSTEM VALUE VALUES ('2b8a775bcd10969e55d2f1169c6977c7', 4, 'payload_mismatch', 'held', 'different_request', '{"key": "held", "scope": "pay", "tenant_id": "0"}', '{0,pay,held}', '{"row": {"key": "held", "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_held_a"}, "tenant_id": "0", "created_at": "2027-01-01T04:28:25.79642+00:00", "expires_at": "2076-12-19T04:28:25.79642+00:00", "status_code": 201, "request_hash": "other", "response_body": null, "response_headers": null}, "region": "a"}', '{"row": {"key": "held", "note": null, "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_held_b"}, "tenant_id": "0", "created_at": "2027-01-01T04:28:25.795853+00:00", "expires_at": "2076-12-19T04:28:25.795853+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "b"}', '2027-01-01 04:28:26.423934+00', '2027-01-01 04:28:26.423934+00', false, 3375577705796420, NULL, '2027-01-01 04:28:26.423934+00', 0, 0, NULL, '-infinity', '-infinity', NULL, false);
INSERT INTO idemesh.compensations OVERRIDING SYSTEM VALUE VALUES ('5542a4dd14f80efaf28228ee452a5b3e', 2, 'duplicate', 'done', 'plain', '{"key": "done", "scope": "pay", "tenant_id": "0"}', '{0,pay,done}', '{"row": {"key": "done", "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_done_a"}, "tenant_id": "0", "created_at": "2027-01-01T04:28:25.790059+00:00", "expires_at": "2076-12-19T04:28:25.790059+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "a"}', '{"row": {"key": "done", "note": null, "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_done_b"}, "tenant_id": "0", "created_at": "2027-01-01T04:28:25.774424+00:00", "expires_at": "2076-12-19T04:28:25.774424+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "b"}', '2027-01-01 04:28:26.423812+00', '2027-01-01 04:28:26.423813+00', false, 3375577705790059, NULL, '2027-01-01 04:28:26.843895+00', 1, 0, NULL, '-infinity', '-infinity', NULL, false);
INSERT INTO idemesh.compensations OVERRIDING SYSTEM VALUE VALUES ('f01e8a0f4d9f80ff6dadc0c565be3f20', 1, 'duplicate', 'queued', 'plain', '{"key": "queued", "scope": "pay", "tenant_id": "0"}', '{0,pay,queued}', '{"row": {"key": "queued", "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_queued_a"}, "tenant_id": "0", "created_at": "2027-01-01T04:28:25.75935+00:00", "expires_at": "2076-12-19T04:28:25.75935+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "a"}', '{"row": {"key": "queued", "note": null, "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_queued_b"}, "tenant_id": "0", "created_at": "2027-01-01T04:28:25.729033+00:00", "expires_at": "2076-12-19T04:28:25.729033+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "b"}', '2027-01-01 04:28:26.423396+00', '2027-01-01 04:28:26.423396+00', false, 3375577705759350, NULL, '2027-01-01 04:28:26.423396+00', 8, 8, '2027-01-01 04:28:26.808371+00', '2027-01-01 04:33:39.678302+00', '-infinity', NULL, false);
INSERT INTO idemesh.compensations OVERRIDING SYSTEM VALUE VALUES ('653afa31fdeff8bd4cd6858c1b6d5452', 5, 'payload_mismatch', 'dismissed', 'different_request', '{"key": "dismissed", "scope": "pay", "tenant_id": "0"}', '{0,pay,dismissed}', '{"row": {"key": "dismissed", "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_dismissed_a"}, "tenant_id": "0", "created_at": "2027-01-01T04:28:25.797955+00:00", "expires_at": "2076-12-19T04:28:25.797955+00:00", "status_code": 201, "request_hash": "other", "response_body": null, "response_headers": null}, "region": "a"}', '{"row": {"key": "dismissed", "note": null, "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_dismissed_b"}, "tenant_id": "0", "created_at": "2027-01-01T04:28:25.797565+00:00", "expires_at": "2076-12-19T04:28:25.797565+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "b"}', '2027-01-01 04:28:26.423959+00', '2027-01-01 04:28:26.423959+00', false, 3375577705797955, 'on-call', '2027-01-01 04:31:23.867338+00', 0, 0, NULL, '-infinity', '-infinity', NULL, false);
INSERT INTO idemesh.compensations OVERRIDING SYSTEM VALUE VALUES ('79c4c17cf061bc40b3658615d2fbda7c', 6, 'in_doubt', 'held', 'lease_expired', '{"key": "in-doubt", "scope": "pay", "tenant_id": "0"}', '{0,pay,in-doubt}', '{"row": {"key": "in-doubt", "doubt": null, "scope": "pay", "state": "pending", "if_lost": null, "response": null, "tenant_id": "0", "created_at": "2027-01-01T04:28:25.799503+00:00", "expires_at": "2076-12-19T04:28:25.799503+00:00", "status_code": null, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "a"}', '{"row": {"key": "in-doubt", "note": null, "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_in-doubt_b"}, "tenant_id": "0", "created_at": "2027-01-01T04:28:25.799992+00:00", "expires_at": "2076-12-19T04:28:25.799992+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "b"}', '2027-01-01 04:28:26.898084+00', '2027-01-01 04:28:26.898084+00', false, 3375577705799992, NULL, '2027-01-01 04:28:26.898085+00', 0, 0, NULL, '-infinity', '-infinity', NULL, false);
INSERT INTO idemesh.compensations OVERRIDING SYSTEM VALUE VALUES ('82a62a694162fbeeaf7155294601e405', 3, 'duplicate', 'dead', 'plain', '{"key": "dead", "scope": "pay", "tenant_id": "0"}', '{0,pay,dead}', '{"row": {"key": "dead", "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_dead_a"}, "tenant_id": "0", "created_at": "2027-01-01T04:28:25.793811+00:00", "expires_at": "2076-12-19T04:28:25.793811+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "a"}', '{"row": {"key": "dead", "note": null, "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_dead_b"}, "tenant_id": "0", "created_at": "2027-01-01T04:28:25.793323+00:00", "expires_at": "2076-12-19T04:28:25.793323+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "b"}', '2027-01-01 04:28:26.423908+00', '2027-01-01 04:28:26.423908+00', false, 3375577705793811, NULL, '2027-01-01 04:28:26.926959+00', 1, 0, NULL, '-infinity', '-infinity', NULL, false);
INSERT INTO idemesh.conflicts OVERRIDING SYSTEM VALUE VALUES ('f01e8a0f4d9f80ff6dadc0c565be3f20', 1, 'duplicate', 'later_completion', '{"key": "queued", "scope": "pay", "tenant_id": "0"}', '{0,pay,queued}', '{"row": {"key": "queued", "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_queued_a"}, "tenant_id": "0", "created_at": "2027-01-01T04:28:25.75935+00:00", "expires_at": "2076-12-19T04:28:25.75935+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "a"}', '{"row": {"key": "queued", "note": null, "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_queued_b"}, "tenant_id": "0", "created_at": "2027-01-01T04:28:25.729033+00:00", "expires_at": "2076-12-19T04:28:25.729033+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "b"}', '2027-01-01 04:28:26.416429+00');
INSERT INTO idemesh.conflicts OVERRIDING SYSTEM VALUE VALUES ('5542a4dd14f80efaf28228ee452a5b3e', 2, 'duplicate', 'later_completion', '{"key": "done", "scope": "pay", "tenant_id": "0"}', '{0,pay,done}', '{"row": {"key": "done", "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_done_a"}, "tenant_id": "0", "created_at": "2027-01-01T04:28:25.790059+00:00", "expires_at": "2076-12-19T04:28:25.790059+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "a"}', '{"row": {"key": "done", "note": null, "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_done_b"}, "tenant_id": "0", "created_at": "2027-01-01T04:28:25.774424+00:00", "expires_at": "2076-12-19T04:28:25.774424+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "b"}', '2027-01-01 04:28:26.417912+00');
INSERT INTO idemesh.conflicts OVERRIDING SYSTEM VALUE VALUES ('82a62a694162fbeeaf7155294601e405', 3, 'duplicate', 'later_completion', '{"key": "dead", "scope": "pay", "tenant_id": "0"}', '{0,pay,dead}', '{"row": {"key": "dead", "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_dead_a"}, "tenant_id": "0", "created_at": "2027-01-01T04:28:25.793811+00:00", "expires_at": "2076-12-19T04:28:25.793811+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "a"}', '{"row": {"key": "dead", "note": null, "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_dead_b"}, "tenant_id": "0", "created_at": "2027-01-01T04:28:25.793323+00:00", "expires_at": "2076-12-19T04:28:25.793323+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "b"}', '2027-01-01 04:28:26.41794+00');
INSERT INTO idemesh.conflicts OVERRIDING SYSTEM VALUE VALUES ('2b8a775bcd10969e55d2f1169c6977c7', 4, 'payload_mismatch', 'later_completion', '{"key": "held", "scope": "pay", "tenant_id": "0"}', '{0,pay,held}', '{"row": {"key": "held", "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_held_a"}, "tenant_id": "0", "created_at": "2027-01-01T04:28:25.79642+00:00", "expires_at": "2076-12-19T04:28:25.79642+00:00", "status_code": 201, "request_hash": "other", "response_body": null, "response_headers": null}, "region": "a"}', '{"row": {"key": "held", "note": null, "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_held_b"}, "tenant_id": "0", "created_at": "2027-01-01T04:28:25.795853+00:00", "expires_at": "2076-12-19T04:28:25.795853+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "b"}', '2027-01-01 04:28:26.418163+00');
INSERT INTO idemesh.conflicts OVERRIDING SYSTEM VALUE VALUES ('653afa31fdeff8bd4cd6858c1b6d5452', 5, 'payload_mismatch', 'later_completion', '{"key": "dismissed", "scope": "pay", "tenant_id": "0"}', '{0,pay,dismissed}', '{"row": {"key": "dismissed", "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_dismissed_a"}, "tenant_id": "0", "created_at": "2027-01-01T04:28:25.797955+00:00", "expires_at": "2076-12-19T04:28:25.797955+00:00", "status_code": 201, "request_hash": "other", "response_body": null, "response_headers": null}, "region": "a"}', '{"row": {"key": "dismissed", "note": null, "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_dismissed_b"}, "tenant_id": "0", "created_at": "2027-01-01T04:28:25.797565+00:00", "expires_at": "2076-12-19T04:28:25.797565+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}, "region": "b"}', '2027-01-01 04:28:26.418178+00');
INSERT INTO idemesh.evidence OVERRIDING SYSTEM VALUE VALUES (1, '79c4c17cf061bc40b3658615d2fbda7c', 'update', '{"key": "in-doubt", "doubt": null, "scope": "pay", "state": "completed", "if_lost": null, "response": {"id": "ch_in-doubt_a"}, "tenant_id": "0", "created_at": "2027-01-01T04:28:25.799992+00:00", "expires_at": "2076-12-19T04:28:25.799992+00:00", "status_code": 201, "request_hash": "h", "response_body": null, "response_headers": null}', '2027-01-01 04:31:23.942954+00');
INSERT INTO idemesh.executions OVERRIDING SYSTEM VALUE VALUES (1, '{0,pay,queued}', 'a', 1798777705761592, 1798777705767604, 1798777705767604, 'a', 3375577705759350, 0, 2, '{created_at,doubt,expires_at,if_lost,key,request_hash,response,response_body,response_headers,scope,state,status_code,tenant_id}', '("2027-01-01 04:28:25.75935+00",,"2076-12-19 04:28:25.75935+00",,"queued","h","{""id"": ""ch_queued_a""}",,,"pay","completed","201","0")');
INSERT INTO idemesh.executions OVERRIDING SYSTEM VALUE VALUES (2, '{0,pay,done}', 'a', 1798777705790287, 1798777705792399, 1798777705792399, 'a', 3375577705790059, 0, 2, '{created_at,doubt,expires_at,if_lost,key,request_hash,response,response_body,response_headers,scope,state,status_code,tenant_id}', '("2027-01-01 04:28:25.790059+00",,"2076-12-19 04:28:25.790059+00",,"done","h","{""id"": ""ch_done_a""}",,,"pay","completed","201","0")');
INSERT INTO idemesh.executions OVERRIDING SYSTEM VALUE VALUES (3, '{0,pay,dead}', 'a', 1798777705794043, 1798777705794603, 1798777705794603, 'a', 3375577705793811, 0, 2, '{created_at,doubt,expires_at,if_lost,key,request_hash,response,response_body,response_headers,scope,state,status_code,tenant_id}', '("2027-01-01 04:28:25.793811+00",,"2076-12-19 04:28:25.793811+00",,"dead","h","{""id"": ""ch_dead_a""}",,,"pay","completed","201","0")');
INSERT INTO idemesh.executions OVERRIDING SYSTEM VALUE VALUES (4, '{0,pay,held}', 'a', 1798777705796515, 1798777705796960, 1798777705796960, 'a', 3375577705796420, 0, 2, '{created_at,doubt,expires_at,if_lost,key,request_hash,response,response_body,response_headers,scope,state,status_code,tenant_id}', '("2027-01-01 04:28:25.79642+00",,"2076-12-19 04:28:25.79642+00",,"held","other","{""id"": ""ch_held_a""}",,,"pay","completed","201","0")');
INSERT INTO idemesh.executions OVERRIDING SYSTEM VALUE VALUES (5, '{0,pay,dismissed}', 'a', 1798777705798007, 1798777705798428, 1798777705798428, 'a', 3375577705797955, 0, 2, '{created_at,doubt,expires_at,if_lost,key,request_hash,response,response_body,response_headers,scope,state,status_code,tenant_id}', '("2027-01-01 04:28:25.797955+00",,"2076-12-19 04:28:25.797955+00",,"dismissed","other","{""id"": ""ch_dismissed_a""}",,,"pay","completed","201","0")');
INSERT INTO idemesh.executions OVERRIDING SYSTEM VALUE VALUES (7, '{0,pay,deleted}', 'b', 1798777705800746, 1798777705802156, 1798777705803536, 'b', 3375577705800675, 0, 6, '{created_at,doubt,expires_at,if_lost,key,note,request_hash,response,response_body,response_headers,scope,state,status_code,tenant_id}', '("2027-01-01 04:28:25.800675+00",,"2076-12-19 04:28:25.800675+00",,"deleted",,"h","{""id"": ""ch_deleted_b""}",,,"pay","completed","201","0")');
INSERT INTO idemesh.executions OVERRIDING SYSTEM VALUE VALUES (8, '{0,pay,in-doubt}', 'a', 1798777705799589, 1798777705799589, 1798777705799589, 'a', 3375577705799503, 0, 0, '{created_at,doubt,expires_at,if_lost,key,request_hash,response,response_body,response_headers,scope,state,status_code,tenant_id}', '("2027-01-01 04:28:25.799503+00",,"2076-12-19 04:28:25.799503+00",,"in-doubt","h",,,,"pay","pending",,"0")');
INSERT INTO idemesh.markers VALUES ('b', 'c8e7dfd2-ade2-4395-a6c5-fa932716a987', 715, 3835132912315654401, 177906720014, 1798777884210138, 10987, 1798777883961217);
INSERT INTO idemesh.markers VALUES ('c', '54418069-c2d5-4495-96ff-5a0e188696fb', 711, 7962008176913441817, 177703486344, 1798777884289273, 10993, 1798777884039158);
INSERT INTO idemesh.migrations VALUES (1, '2027-01-01 04:28:23.173247+00');
INSERT INTO idemesh.migrations VALUES (2, '2027-01-01 04:28:23.219997+00');
INSERT INTO idemesh.migrations VALUES (3, '2027-01-01 04:28:23.223886+00');
INSERT INTO idemesh.migrations VALUES (4, '2027-01-01 04:28:23.254018+00');
INSERT INTO idemesh.migrations VALUES (5, '2027-01-01 04:28:23.263731+00');
INSERT INTO idemesh.override_events VALUES ('ZY447TSZ3YZ7WHZ3L5GALESZ5H', 'c', 'a', 'maintenance', 'on-call', 'a', '2027-01-01 04:31:24.062563+00', NULL);
INSERT INTO idemesh.peers VALUES ('c', '{"peer":"7725642048154100099/00000001","local":"7725642048154100099/00000001","table":"54418069-c2d5-4495-96ff-5a0e188696fb/16411","truncations":0}', '0/27728E8', 10980, 717, 1798777884131011, '2027-01-01 04:31:24.127512+00', NULL, NULL, 1, 1);
INSERT INTO idemesh.peers VALUES ('b', '{"peer":"7725642048154100099/00000001","local":"7725642048154100099/00000001","table":"c8e7dfd2-ade2-4395-a6c5-fa932716a987/16399","truncations":0}', '0/27726D0', 10978, 717, 1798777884092901, '2027-01-01 04:31:24.089017+00', NULL, NULL, 1, 1);
INSERT INTO idemesh.quorum_beats VALUES ('a', 1798777704059314);
INSERT INTO idemesh.quorum_beats VALUES ('b', 1798777704490260);
INSERT INTO idemesh.quorum_beats VALUES ('c', 1798777705074955);
INSERT INTO idemesh.quorum_grants VALUES ('sC2MzNc8GBv_lDGB3-mCBDDg', '663fa922a0451-XWMJWKTFSQ4HT', 'a', 1, false, 3375577705464913);
INSERT INTO idemesh.quorum_grants VALUES ('EdtQCRk5vl7EU-Dgxi-PgM32', '663fa9cd04efa-5DB22LNJLKR5M', 'a', 1, false, 3375577884135162);
INSERT INTO idemesh.quorum_seat VALUES (true, '{"region": "a", "voting": true, "rosters": [["a", "b", "c"]], "incarnations": {"a": 1798777704059145, "b": 1798777704490094, "c": 1798777705074792}}', '7725642048154100099/00000001/1af8640e-ee11-4969-88e1-79881711336f/16384/16626', '1798777702.355161/16384/16626');
INSERT INTO idemesh.region VALUES (true, 'a', '1af8640e-ee11-4969-88e1-79881711336f', 1, '{"key": ["tenant_id", "scope", "key"], "ttl": 0, "name": "public.idempotency_keys", "local": null, "state": {"column": "state", "failed": ["failed"], "pending": ["pending"], "completed": ["completed"]}, "effect": "response.id", "created": "created_at", "expires": "expires_at", "time_zone": "", "status_code": "status_code", "request_hash": "request_hash"}', false, 'GMT', 1798777703150109, 0, 'tenant_id:25,scope:25,key:25,request_hash:25,response:3802,status_code:21,state:25,created_at:1184,expires_at:1184,response_headers:3802,response_body:17,if_lost:25,doubt:25,idemesh_origin:25,idemesh_born:20,idemesh_stamp:20,idemesh_edit:20,idemesh_editor:25,idemesh_expiry:20,idemesh_floor:20,idemesh_flags:21,idemesh_extra:3802');
INSERT INTO idemesh.revisits OVERRIDING SYSTEM VALUE VALUES (8, '{0,pay,dead}', NULL, 3375577705793811, 0, NULL, 0);
INSERT INTO idemesh.revisits OVERRIDING SYSTEM VALUE VALUES (9, '{0,pay,done}', NULL, 3375577705790059, 0, NULL, 0);
INSERT INTO idemesh.revisits OVERRIDING SYSTEM VALUE VALUES (11, '{0,pay,in-doubt}', NULL, 3375577705799992, 0, NULL, 0);
INSERT INTO idemesh.revisits OVERRIDING SYSTEM VALUE VALUES (12, '{0,pay,deleted}', NULL, 3375577705800675, 0, NULL, 0);
INSERT INTO idemesh.revisits OVERRIDING SYSTEM VALUE VALUES (13, '{0,pay,dismissed}', NULL, 3375577705797955, 0, NULL, 0);
INSERT INTO idemesh.revisits OVERRIDING SYSTEM VALUE VALUES (14, '{0,pay,held}', NULL, 3375577705796420, 0, NULL, 0);
INSERT INTO idemesh.revisits OVERRIDING SYSTEM VALUE VALUES (21, '{0,pay,queued}', NULL, 3375577705759350, 0, NULL, 0);
INSERT INTO public.idempotency_keys VALUES ('0', 'pay', 'ancient', 'h', '{"id": "ch_ancient"}', 201, 'completed', '2020-01-01 00:00:00+00', '2101-01-01 00:00:00+00', NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL);
INSERT INTO public.idempotency_keys VALUES ('0', 'pay', 'voted', 'f51506c391be04a9fa3dd9bc8b3ab190efc7dcae6d7f370b611fc9d795299526', '{"id": "ch_voted"}', 201, 'completed', '2027-01-01 04:28:25.504174+00', '2076-12-19 04:28:25.504169+00', '{"Date": ["Fri, 01 Jan 2027 04:28:25 GMT"], "Content-Type": ["text/plain; charset=utf-8"]}', '\x7b226964223a202263685f766f746564227d', NULL, NULL, 'a', 1798777705505652, 1798777705519561, 1798777705519561, 'a', 3375577705504169, 0, 2, NULL);
INSERT INTO public.idempotency_keys VALUES ('0', 'pay', 'queued', 'h', '{"id": "ch_queued_b"}', 201, 'completed', '2027-01-01 04:28:25.729033+00', '2076-12-19 04:28:25.729033+00', NULL, NULL, NULL, NULL, 'b', 1798777705737009, 1798777705770214, 1798777705770214, 'b', 3375577705729033, 0, 2, '{"note": null}');
INSERT INTO public.idempotency_keys VALUES ('0', 'pay', 'done', 'h', '{"id": "ch_done_b"}', 201, 'completed', '2027-01-01 04:28:25.774424+00', '2076-12-19 04:28:25.774424+00', NULL, NULL, NULL, NULL, 'b', 1798777705774594, 1798777705792970, 1798777705792970, 'b', 3375577705774424, 0, 2, '{"note": null}');
INSERT INTO public.idempotency_keys VALUES ('0', 'pay', 'dead', 'h', '{"id": "ch_dead_b"}', 201, 'completed', '2027-01-01 04:28:25.793323+00', '2076-12-19 04:28:25.793323+00', NULL, NULL, NULL, NULL, 'b', 1798777705793407, 1798777705795547, 1798777705795547, 'b', 3375577705793323, 0, 2, '{"note": null}');
INSERT INTO public.idempotency_keys VALUES ('0', 'pay', 'held', 'h', '{"id": "ch_held_b"}', 201, 'completed', '2027-01-01 04:28:25.795853+00', '2076-12-19 04:28:25.795853+00', NULL, NULL, NULL, NULL, 'b', 1798777705795942, 1798777705797338, 1798777705797338, 'b', 3375577705795853, 0, 2, '{"note": null}');
INSERT INTO public.idempotency_keys VALUES ('0', 'pay', 'dismissed', 'h', '{"id": "ch_dismissed_b"}', 201, 'completed', '2027-01-01 04:28:25.797565+00', '2076-12-19 04:28:25.797565+00', NULL, NULL, NULL, NULL, 'b', 1798777705797615, 1798777705798797, 1798777705798797, 'b', 3375577705797565, 0, 2, '{"note": null}');
INSERT INTO public.idempotency_keys VALUES ('0', 'pay', 'noted', 'h', '{"id": "ch_noted_b"}', 201, 'completed', '2027-01-01 04:28:25.802399+00', '2076-12-19 04:28:25.802399+00', NULL, NULL, NULL, NULL, 'b', 1798777705802443, 1798777705803314, 1798777705810424, 'b', 3375577705802399, 0, 2, '{"note": "kept"}');
INSERT INTO public.idempotency_keys VALUES ('0', 'pay', 'in-doubt', 'h', '{"id": "ch_in-doubt_b"}', 201, 'completed', '2027-01-01 04:28:25.799992+00', '2076-12-19 04:28:25.799992+00', NULL, NULL, NULL, NULL, 'b', 1798777705800047, 1798777705800494, 1798777705800494, 'b', 3375577705799992, 0, 2, '{"note": null}');
INSERT INTO public.idempotency_keys VALUES ('0', 'pay', 'crashed', '6d5a7820aa99d310b83676d839d9311cd814090e1b40ec7906ea1a7d20a49927', NULL, NULL, 'pending', '2027-01-01 04:31:24.197841+00', '2076-12-19 04:31:24.197837+00', NULL, NULL, 'hold', NULL, 'a', 1798777884199287, 1798777884199287, 1798777884199287, 'a', 3375577884197837, 0, 0, NULL);
SELECT pg_catalog.setval('idemesh.audit_id_seq', 1, true);
SELECT pg_catalog.setval('idemesh.compensations_seq_seq', 6, true);
SELECT pg_catalog.setval('idemesh.conflicts_seq_seq', 5, true);
SELECT pg_catalog.setval('idemesh.evidence_id_seq', 1, true);
SELECT pg_catalog.setval('idemesh.executions_id_seq', 8, true);
SELECT pg_catalog.setval('idemesh.revisits_id_seq', 21, true);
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
ALTER TABLE ONLY public.idempotency_keys
    ADD CONSTRAINT idempotency_keys_pkey PRIMARY KEY (tenant_id, scope, key);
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
CREATE INDEX conflicts_by_kind ON idemesh.conflicts USING btree (kind, detected_at, seq);
CREATE INDEX conflicts_by_part_1 ON idemesh.conflicts USING btree (hashtextextended(key_parts[1], (0)::bigint), detected_at, seq);
CREATE INDEX conflicts_by_part_2 ON idemesh.conflicts USING btree (hashtextextended(key_parts[2], (0)::bigint), detected_at, seq) WHERE (key_parts[2] IS NOT NULL);
CREATE INDEX conflicts_by_part_3 ON idemesh.conflicts USING btree (hashtextextended(key_parts[3], (0)::bigint), detected_at, seq) WHERE (key_parts[3] IS NOT NULL);
CREATE INDEX conflicts_by_part_4 ON idemesh.conflicts USING btree (hashtextextended(key_parts[4], (0)::bigint), detected_at, seq) WHERE (key_parts[4] IS NOT NULL);
CREATE INDEX conflicts_by_time ON idemesh.conflicts USING btree (detected_at, seq);
CREATE INDEX evidence_by_compensation ON idemesh.evidence USING btree (compensation_id);
CREATE INDEX executions_by_key ON idemesh.executions USING hash (key_parts);
CREATE INDEX quorum_grants_by_expiry ON idemesh.quorum_grants USING btree (expires);
CREATE INDEX quorum_unsent_by_grant ON idemesh.quorum_unsent USING btree (key, execution);
CREATE INDEX revisits_by_key ON idemesh.revisits USING hash (key_parts);
CREATE INDEX revisits_due ON idemesh.revisits USING btree (due) WHERE (due IS NOT NULL);
CREATE INDEX revisits_forget ON idemesh.revisits USING btree (forget) WHERE (forget IS NOT NULL);
CREATE INDEX revisits_set_aside ON idemesh.revisits USING btree (since) WHERE (error IS NOT NULL);
CREATE TRIGGER track BEFORE UPDATE ON idemesh.compensations FOR EACH ROW EXECUTE FUNCTION idemesh.track_compensation();
CREATE TRIGGER zz_idemesh_change BEFORE DELETE OR UPDATE ON public.idempotency_keys FOR EACH ROW WHEN ((current_setting('idemesh.merging'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION idemesh.stamp_change();
CREATE TRIGGER zz_idemesh_insert BEFORE INSERT ON public.idempotency_keys FOR EACH ROW WHEN ((current_setting('idemesh.merging'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION idemesh.stamp_insert();
CREATE TRIGGER zz_idemesh_truncate BEFORE TRUNCATE ON public.idempotency_keys FOR EACH STATEMENT EXECUTE FUNCTION idemesh.before_truncate();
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
GRANT ALL ON FUNCTION idemesh.awaited_peers(OUT region text, OUT heard_until timestamp with time zone) TO agent;
REVOKE ALL ON FUNCTION idemesh.before_truncate() FROM PUBLIC;
GRANT ALL ON FUNCTION idemesh.before_truncate() TO agent;
REVOKE ALL ON FUNCTION idemesh.claim_compensation(except_ids text[]) FROM PUBLIC;
GRANT ALL ON FUNCTION idemesh.claim_compensation(except_ids text[]) TO agent;
GRANT ALL ON FUNCTION idemesh.column_names(relation oid) TO agent;
GRANT ALL ON FUNCTION idemesh.history(subject anyelement, wanted text[], clock bigint, inserting boolean, OUT next_time bigint, OUT next_floor bigint, OUT contested boolean) TO agent;
GRANT ALL ON FUNCTION idemesh.horizon() TO agent;
GRANT ALL ON FUNCTION idemesh.image(anyelement) TO agent;
GRANT ALL ON FUNCTION idemesh.retire(leaving anyelement, wanted text[], relation oid, clock bigint, moment bigint, contested boolean, ending integer) TO agent;
GRANT ALL ON FUNCTION idemesh.row_json(source anyelement) TO agent;
GRANT ALL ON FUNCTION idemesh.same_but(old_row anyelement, new_row anyelement, ignored text, relation oid) TO agent;
REVOKE ALL ON FUNCTION idemesh.stamp_change() FROM PUBLIC;
GRANT ALL ON FUNCTION idemesh.stamp_change() TO agent;
REVOKE ALL ON FUNCTION idemesh.stamp_insert() FROM PUBLIC;
GRANT ALL ON FUNCTION idemesh.stamp_insert() TO agent;
GRANT ALL ON FUNCTION idemesh.track_compensation() TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.attempts TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.audit TO agent;
GRANT USAGE ON SEQUENCE idemesh.audit_id_seq TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.compensations TO agent;
GRANT USAGE ON SEQUENCE idemesh.compensations_seq_seq TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.conflicts TO agent;
GRANT USAGE ON SEQUENCE idemesh.conflicts_seq_seq TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.evidence TO agent;
GRANT USAGE ON SEQUENCE idemesh.evidence_id_seq TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.executions TO agent;
GRANT USAGE ON SEQUENCE idemesh.executions_id_seq TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.revisits TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE idemesh.gate TO agent;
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
GRANT USAGE ON SEQUENCE idemesh.revisits_id_seq TO agent;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE public.idempotency_keys TO app;
GRANT SELECT,INSERT,DELETE,UPDATE ON TABLE public.idempotency_keys TO agent;
ALTER DEFAULT PRIVILEGES FOR ROLE owner IN SCHEMA public GRANT USAGE ON SEQUENCES  TO app;
ALTER DEFAULT PRIVILEGES FOR ROLE owner IN SCHEMA public GRANT SELECT,INSERT,DELETE,UPDATE ON TABLES  TO app;
-- PostgreSQL database dump complete

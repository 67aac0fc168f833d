{{/* The triggers that stamp the application's writes, and their rules. What they
     record beside the table is in trigger_records.sql, and how they read the
     application's columns in trigger_columns.sql. Package triggermodel is
     their twin in Go, and a test holds the two together. They run as their owner,
     so the application's role needs no grant. Sequential scans are off because a
     plan made while a table was empty would outlive its emptiness. */ -}}

{{define "settings"}}SET search_path = pg_catalog, idemesh, pg_temp SET enable_seqscan = off SET jit = off{{end -}}
{{define "version"}}origin, born, stamp, edit, editor, expiry, floor, flags{{end -}}
{{define "format"}}(CASE idemesh.written_format() WHEN 1 THEN 0 ELSE {{.Format2}} END){{end -}}

{{template "trigger_columns.sql" .}}
{{template "trigger_records.sql" .}}
{{template "trigger_merges.sql" .}}
CREATE OR REPLACE FUNCTION idemesh.stamp_insert() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER {{template "settings"}} AS $idemesh$
#variable_conflict use_variable
DECLARE
    wanted text[] := idemesh.app_key(NEW);
    moment bigint := {{.Now}};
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
    NEW.idemesh_flags := idemesh.app_state(NEW) + {{template "format" .}} + CASE WHEN NEW.idemesh_born > 0 THEN {{.TakenOver}} ELSE 0 END;
    NEW.idemesh_origin := {{.Region}};
    NEW.idemesh_editor := {{.Region}};
    NEW.idemesh_born := moment;
    NEW.idemesh_stamp := moment;
    NEW.idemesh_edit := moment;
    RETURN NEW;
END $idemesh$;

-- What an update means, if it changes some value and keeps the key. The first rule that fits decides.
CREATE OR REPLACE FUNCTION idemesh.meaning(old anyelement, new anyelement, relation oid, clock bigint, in_doubt boolean) RETURNS text
LANGUAGE plpgsql {{template "settings"}} AS $idemesh$
DECLARE
    was     integer := old.idemesh_flags & {{.State}};
    becomes integer := idemesh.app_state(new);
    own     boolean := old.idemesh_origin = {{.Region}} AND old.idemesh_flags & {{.Adopted}} = 0;
    -- The application goes by now(), which is ahead of the clock if that was just stepped back.
    expired boolean := idemesh.app_expired(old, greatest(clock, (date_part('epoch', now()) * 1000000)::bigint));
    renewed boolean := idemesh.app_expiry_changed(old, new) AND idemesh.app_expiry(new, clock) > clock;
BEGIN
    IF was = {{.Pending}} THEN
        RETURN CASE
            WHEN NOT own THEN 'takeover'
            -- One that ends after its expiry is a slow handler, not a new run.
            WHEN expired AND renewed AND becomes = {{.Pending}} THEN 'reuse'
            WHEN old.idemesh_flags & {{.Format2}} = 0 OR becomes <> {{.Pending}} OR clock < old.idemesh_born + {{.RelockAfter}} THEN 'edit'
            WHEN {{.OnlyDoubtChanged}} THEN 'edit'
            ELSE 'relock' END;
    ELSIF was = {{.Failed}} THEN
        RETURN CASE
            WHEN expired AND renewed THEN 'reuse'
            WHEN NOT own OR in_doubt AND idemesh.app_state_changed(old, new) THEN 'takeover'
            -- With no claim before it, this may only be the late report of the run that was given up.
            WHEN becomes = {{.Completed}} THEN 'takeover'
            WHEN becomes = {{.Pending}} THEN 'retry'
            ELSE 'edit' END;
    END IF;
    RETURN CASE
        WHEN expired AND renewed AND {{.OnlyExpiryChanged}} THEN 'revival'
        WHEN expired AND (renewed OR becomes <> {{.Completed}}) THEN 'reuse'
        -- An earlier mapping took this claim for a result. The run goes on as an execution of its own.
        WHEN idemesh.app_state(old) <> {{.Completed}} THEN 'revival'
        WHEN in_doubt AND old.idemesh_expiry > clock AND NOT {{.OnlyExpiryChanged}} THEN 'late'
        WHEN becomes <> {{.Completed}} THEN 'reopening'
        ELSE 'edit' END;
END $idemesh$;

-- Returns the new row with its stamps. An edit or a relock keeps the old row's execution, and every other write starts one.
CREATE OR REPLACE FUNCTION idemesh.stamped(old record, new record, meaning text, clock bigint, moment bigint, next_floor bigint)
RETURNS record LANGUAGE plpgsql {{template "settings"}} AS $idemesh$
DECLARE
    was     integer := old.idemesh_flags & {{.State}};
    becomes integer := idemesh.app_state(new);
    expiry  bigint := CASE WHEN meaning = 'move' OR idemesh.app_expiry_changed(old, new) THEN idemesh.app_expiry(new, clock) ELSE old.idemesh_expiry END;
BEGIN
    IF meaning IN ('edit', 'relock') THEN
        new.idemesh_origin := old.idemesh_origin;
        new.idemesh_born := old.idemesh_born;
        new.idemesh_stamp := CASE WHEN meaning = 'relock' OR was <> {{.Completed}} AND idemesh.app_state_changed(old, new) THEN moment ELSE old.idemesh_stamp END;
        -- Shortening an expiry cannot undo the time that the key has already been in use.
        new.idemesh_expiry := greatest(expiry, least(old.idemesh_expiry, clock));
        new.idemesh_floor := old.idemesh_floor;
        new.idemesh_flags := (old.idemesh_flags - was + becomes) | CASE meaning WHEN 'relock' THEN {{.Relocked}} ELSE 0 END;
    ELSE
        new.idemesh_origin := {{.Region}};
        new.idemesh_born := moment;
        new.idemesh_stamp := moment;
        -- A run that starts on an expired row without moving its expiry must still reach the other regions.
        new.idemesh_expiry := CASE WHEN expiry <= clock AND (becomes = {{.Pending}}{{if .ByTTL}} OR meaning = 'reuse'{{end}})
            THEN clock + {{.Lifetime}} ELSE expiry END;
        new.idemesh_floor := next_floor;
        new.idemesh_flags := becomes + {{template "format" .}}
            + CASE meaning WHEN 'reuse' THEN 0 WHEN 'reopening' THEN 0 WHEN 'retry' THEN old.idemesh_flags & {{.TakenOver}} ELSE {{.TakenOver}} END;
    END IF;
    new.idemesh_edit := moment;
    new.idemesh_editor := {{.Region}};
    new.idemesh_extra := NULL;
    IF old.idemesh_extra IS NOT NULL AND meaning NOT IN ('reuse', 'revival') THEN
        -- A value that waits for its column is outdated once the application writes that column.
        SELECT jsonb_object_agg(x.key, x.value) INTO new.idemesh_extra FROM jsonb_each(old.idemesh_extra) x
        WHERE idemesh.row_json(new) -> x.key IS NOT DISTINCT FROM idemesh.row_json(old) -> x.key;
    END IF;
    RETURN new;
END $idemesh$;

CREATE OR REPLACE FUNCTION idemesh.stamp_change() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER {{template "settings"}} AS $idemesh$
#variable_conflict use_variable
DECLARE
    wanted     text[] := idemesh.app_key(OLD);
    clock      bigint := {{.Now}};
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
    IF NOT FOUND AND OLD.idemesh_flags & ~{{.Format2}} = {{.Pending}} AND OLD.idemesh_origin = {{.Region}} AND OLD.idemesh_extra IS NULL
            AND idemesh.app_same_key(OLD, NEW) AND NOT idemesh.app_expiry_changed(OLD, NEW)
            AND (clock < OLD.idemesh_born + {{.RelockAfter}} OR idemesh.app_state(NEW) <> {{.Pending}}) THEN
        NEW.idemesh_edit := greatest(clock, greatest(OLD.idemesh_edit, OLD.idemesh_born) + 1);
        NEW.idemesh_stamp := CASE WHEN idemesh.app_state_changed(OLD, NEW) THEN NEW.idemesh_edit ELSE OLD.idemesh_stamp END;
        NEW.idemesh_flags := OLD.idemesh_flags + idemesh.app_state(NEW);
        NEW.idemesh_origin := {{.Region}};
        NEW.idemesh_editor := {{.Region}};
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
    IF TG_OP = 'UPDATE' AND NOT idemesh.app_state_changed(OLD, NEW) AND {{.NothingChanged}} THEN
        IF OLD.idemesh_origin <> {{.Region}} OR idemesh.app_state(OLD) <> {{.Pending}} THEN
            SELECT {{.StampColumns "OLD"}}, OLD.idemesh_extra INTO {{.StampColumns "NEW"}}, NEW.idemesh_extra;
            RETURN NEW;
        END IF;
        meaning := 'edit';
    END IF;

    IF OLD.idemesh_origin IS NULL THEN
        SELECT * INTO {{.StampColumns "OLD"}} FROM idemesh.app_stamps(OLD);
    END IF;
    was := OLD.idemesh_flags & {{.State}};
    moment := greatest(clock, OLD.idemesh_edit + 1, OLD.idemesh_born + 1);
    next_floor := OLD.idemesh_floor;
    IF contested THEN
        SELECT greatest(moment, h.next_time), greatest(next_floor, h.next_floor) INTO moment, next_floor
        FROM idemesh.history(OLD, wanted, clock, false) h;
    END IF;
    IF OLD.idemesh_origin <> {{.Region}} OR was = {{.Failed}} OR was = {{.Pending}} AND OLD.idemesh_flags & {{.TakenOver}} <> 0 THEN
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

    -- Closing an item stops no handler, and a late failure must not free a key that another region has paid.
    IF meaning = 'reopening' AND OLD.idemesh_origin <> {{.Region}} THEN
        SELECT c.id INTO doubt FROM idemesh.compensations c
        WHERE c.key_parts = wanted AND c.reason = 'lease_expired' AND c.keep_until > clock ORDER BY c.created_at DESC LIMIT 1;
        meaning := CASE WHEN doubt IS NULL THEN meaning ELSE 'late' END;
    END IF;

    CASE meaning
    WHEN 'late' THEN
        INSERT INTO idemesh.evidence (compensation_id, operation, "row") VALUES (doubt, 'update', idemesh.row_json(NEW));
        RAISE WARNING 'idemesh: the row was left as it is: another region completed this key while an execution here is in doubt';
        -- A retry that is told that it reopened the row would run again.
        RETURN CASE idemesh.app_state(NEW) WHEN {{.Completed}} THEN OLD END;
    WHEN 'reopening' THEN
        -- The floor is the results' last write, not now: another region may have reopened them too, and finished since.
        next_floor := greatest(next_floor, OLD.idemesh_edit, (idemesh.history(OLD, wanted, {{.Never}}, false)).next_floor);
        PERFORM idemesh.delete_row(OLD, wanted, TG_RELID, clock, moment, contested, NULL);
        moment := moment + 1; -- It carries on none of the executions that ended.
    WHEN 'reuse', 'revival' THEN
        PERFORM idemesh.remove_row(OLD, wanted, TG_RELID, clock, moment, contested);
        next_floor := greatest(next_floor, CASE was WHEN {{.Completed}} THEN OLD.idemesh_edit END);
    WHEN 'takeover', 'retry' THEN
        PERFORM idemesh.hand_over(OLD, wanted, TG_RELID, moment);
    ELSE
        -- The merge compares the two effects, and reports the old one if they differ.
        IF meaning = 'edit' AND was = {{.Completed}} AND OLD.idemesh_flags & {{.Format2}} <> 0 AND idemesh.app_effect_may_differ(OLD, NEW) THEN
            PERFORM idemesh.hide(OLD, wanted, TG_RELID);
            contested := true;
        END IF;
    END CASE;
    NEW := idemesh.stamped(OLD, NEW, meaning, clock, moment, next_floor);

    IF was <> {{.Completed}} AND NEW.idemesh_flags & {{.State}} = {{.Completed}} AND meaning IN ('edit', 'takeover') THEN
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
END $idemesh$;

-- TRUNCATE is not replicated: the table is refilled from the peers. What they
-- may not have received yet is kept here, and put back by a merge.
CREATE OR REPLACE FUNCTION idemesh.before_truncate() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, idemesh, pg_temp AS $idemesh$
#variable_conflict use_variable
DECLARE
    -- A write is stamped before it commits; allow a minute between the two.
    unsent bigint := idemesh.horizon() - 60000000;
    names  text[] := idemesh.column_names(TG_RELID);
BEGIN
    IF idemesh.app_readable() THEN
        WITH kept AS (
            INSERT INTO idemesh.executions (key_parts, {{template "version"}}, image, columns)
            SELECT w.*, names FROM idemesh.app_written(unsent) w
            RETURNING key_parts)
        INSERT INTO idemesh.revisits (key_parts, due) SELECT kept.key_parts, 0 FROM kept;
    END IF;
    UPDATE idemesh.region SET truncations = truncations + 1;
    RETURN NULL;
END $idemesh$;

-- What the triggers of earlier releases called.
DROP FUNCTION IF EXISTS idemesh.app_key_json, idemesh.refuse, idemesh.watch_for_claim;

REVOKE ALL ON FUNCTION idemesh.stamp_insert, idemesh.stamp_change, idemesh.before_truncate FROM PUBLIC;

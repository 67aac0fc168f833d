CREATE OR REPLACE FUNCTION idemesh.app_key(r "Billing"."Keys") RETURNS text[] STABLE
LANGUAGE sql AS 'SELECT ARRAY[r."Token"::text]';

CREATE OR REPLACE FUNCTION idemesh.app_same_key(a "Billing"."Keys", b "Billing"."Keys") RETURNS boolean STABLE
LANGUAGE sql AS 'SELECT a."Token" = b."Token"';

CREATE OR REPLACE FUNCTION idemesh.app_state(r "Billing"."Keys") RETURNS integer STABLE
LANGUAGE sql AS 'SELECT CASE WHEN r."step"::text IN (''2'', ''3'') THEN 2 WHEN r."step"::text IN (''1'') THEN 1 ELSE 0 END';

-- Also true between two values of one state.
CREATE OR REPLACE FUNCTION idemesh.app_state_changed(a "Billing"."Keys", b "Billing"."Keys") RETURNS boolean STABLE
LANGUAGE sql AS 'SELECT a."step"::text IS DISTINCT FROM b."step"::text';

-- idemesh_start is when a ttl begins if the row does not say.
CREATE OR REPLACE FUNCTION idemesh.app_expiry(r "Billing"."Keys", idemesh_start bigint) RETURNS bigint STABLE
LANGUAGE sql AS 'SELECT greatest(least(coalesce(NULL::float8, coalesce((date_part(''epoch'', (r."created"::timestamp AT TIME ZONE ''Europe/Paris'')) * 1000000), idemesh_start) + 259200000000), 9000000000000000000), 1)::bigint';

CREATE OR REPLACE FUNCTION idemesh.app_expiry_changed(a "Billing"."Keys", b "Billing"."Keys") RETURNS boolean STABLE
LANGUAGE sql AS 'SELECT a."created" IS DISTINCT FROM b."created"';

CREATE OR REPLACE FUNCTION idemesh.app_expired(r "Billing"."Keys", clock bigint) RETURNS boolean STABLE
LANGUAGE sql AS 'SELECT r.idemesh_expiry <= clock';

CREATE OR REPLACE FUNCTION idemesh.app_effect_may_differ(a "Billing"."Keys", b "Billing"."Keys") RETURNS boolean STABLE
LANGUAGE sql AS 'SELECT false';

-- A row's stamps, which are derived if it is from before adoption.
CREATE OR REPLACE FUNCTION idemesh.app_stamps(r "Billing"."Keys") RETURNS TABLE (origin text, born bigint, stamp bigint, edit bigint, editor text, expiry bigint, floor bigint, flags smallint) STABLE
LANGUAGE sql AS 'SELECT coalesce(r.idemesh_origin, ''east''),
        coalesce(r.idemesh_born, least(greatest((date_part(''epoch'', (r."created"::timestamp AT TIME ZONE ''UTC'')) * 1000000), 0), 1700000000000000)::bigint),
        coalesce(r.idemesh_stamp, 1),
        coalesce(r.idemesh_edit, 1),
        coalesce(r.idemesh_editor, ''''),
        coalesce(r.idemesh_expiry, greatest(least(coalesce(NULL::float8, coalesce((date_part(''epoch'', (r."created"::timestamp AT TIME ZONE ''UTC'')) * 1000000), 1700000000000000) + 259200000000), 9000000000000000000), 1)::bigint),
        coalesce(r.idemesh_floor, 0),
        coalesce(r.idemesh_flags, (16 + CASE WHEN r."step"::text IN (''2'', ''3'') THEN 2 WHEN r."step"::text IN (''1'') THEN 1 ELSE 0 END)::smallint)';

-- The triggers run as the role that adopted the table. Postgres lets the table be given to another, and writes must go on.
CREATE OR REPLACE FUNCTION idemesh.app_readable() RETURNS boolean STABLE
RETURN has_table_privilege('"Billing"."Keys"'::regclass, 'SELECT');

CREATE OR REPLACE FUNCTION idemesh.app_stored_under(idemesh_key_1 "Billing"."Keys"."Token"%TYPE) RETURNS TABLE (origin text, born bigint, stamp bigint, edit bigint, editor text, expiry bigint, floor bigint, flags smallint) STABLE
BEGIN ATOMIC
    SELECT coalesce(t.idemesh_origin, 'east'),
        coalesce(t.idemesh_born, least(greatest((date_part('epoch', (t."created"::timestamp AT TIME ZONE 'UTC')) * 1000000), 0), 1700000000000000)::bigint),
        coalesce(t.idemesh_stamp, 1),
        coalesce(t.idemesh_edit, 1),
        coalesce(t.idemesh_editor, ''),
        coalesce(t.idemesh_expiry, greatest(least(coalesce(NULL::float8, coalesce((date_part('epoch', (t."created"::timestamp AT TIME ZONE 'UTC')) * 1000000), 1700000000000000) + 259200000000), 9000000000000000000), 1)::bigint),
        coalesce(t.idemesh_floor, 0),
        coalesce(t.idemesh_flags, (16 + CASE WHEN t."step"::text IN ('2', '3') THEN 2 WHEN t."step"::text IN ('1') THEN 1 ELSE 0 END)::smallint) FROM "Billing"."Keys" t WHERE t."Token" = $1;
END;

-- The stamps of the table's row with the same key as the given one.
CREATE OR REPLACE FUNCTION idemesh.app_stored(idemesh_row "Billing"."Keys") RETURNS TABLE (origin text, born bigint, stamp bigint, edit bigint, editor text, expiry bigint, floor bigint, flags smallint) STABLE
LANGUAGE sql AS 'SELECT * FROM idemesh.app_stored_under(idemesh_row."Token")';

-- The rows that this region has written since some time.
CREATE OR REPLACE FUNCTION idemesh.app_written(idemesh_since bigint) RETURNS TABLE (key_parts text[], origin text, born bigint, stamp bigint, edit bigint, editor text, expiry bigint, floor bigint, flags smallint, image text) STABLE
BEGIN ATOMIC
    SELECT idemesh.app_key(t.*), t.idemesh_origin, t.idemesh_born, t.idemesh_stamp, t.idemesh_edit, t.idemesh_editor, t.idemesh_expiry, t.idemesh_floor, t.idemesh_flags, idemesh.image(t.*)
    FROM "Billing"."Keys" t WHERE t.idemesh_editor = 'east' AND t.idemesh_edit > idemesh_since;
END;

CREATE OR REPLACE FUNCTION idemesh.app_column_0() RETURNS boolean STABLE
RETURN EXISTS (SELECT t."step" FROM "Billing"."Keys" t);

-- Postgres takes r.name for name(r) if the row has no such column. So a quoted body comes here after a rename.
CREATE OR REPLACE FUNCTION idemesh."step"(renamed "Billing"."Keys", OUT "Billing"."Keys"."step"%TYPE) STABLE
LANGUAGE plpgsql AS $idemesh$
BEGIN
    EXECUTE (SELECT format('SELECT ($1).%I', a.attname) FROM pg_depend d JOIN pg_attribute a ON (a.attrelid, a.attnum) = (d.refobjid, d.refobjsubid)
             WHERE d.classid = 'pg_proc'::regclass AND d.objid = 'idemesh.app_column_0'::regproc) INTO $2 USING renamed;
END $idemesh$;

CREATE OR REPLACE FUNCTION idemesh.app_column_1() RETURNS boolean STABLE
RETURN true;

CREATE OR REPLACE FUNCTION idemesh.app_column_2() RETURNS boolean STABLE
RETURN true;

CREATE OR REPLACE FUNCTION idemesh.app_column_3() RETURNS boolean STABLE
RETURN EXISTS (SELECT t."created" FROM "Billing"."Keys" t);

-- Postgres takes r.name for name(r) if the row has no such column. So a quoted body comes here after a rename.
CREATE OR REPLACE FUNCTION idemesh."created"(renamed "Billing"."Keys", OUT "Billing"."Keys"."created"%TYPE) STABLE
LANGUAGE plpgsql AS $idemesh$
BEGIN
    EXECUTE (SELECT format('SELECT ($1).%I', a.attname) FROM pg_depend d JOIN pg_attribute a ON (a.attrelid, a.attnum) = (d.refobjid, d.refobjsubid)
             WHERE d.classid = 'pg_proc'::regclass AND d.objid = 'idemesh.app_column_3'::regproc) INTO $2 USING renamed;
END $idemesh$;

CREATE OR REPLACE FUNCTION idemesh.app_column_4() RETURNS boolean STABLE
RETURN true;

CREATE OR REPLACE FUNCTION idemesh.app_column_5() RETURNS boolean STABLE
RETURN true;

CREATE OR REPLACE FUNCTION idemesh.app_column_6() RETURNS boolean STABLE
RETURN EXISTS (SELECT t."Token" FROM "Billing"."Keys" t);

-- Postgres takes r.name for name(r) if the row has no such column. So a quoted body comes here after a rename.
CREATE OR REPLACE FUNCTION idemesh."Token"(renamed "Billing"."Keys", OUT "Billing"."Keys"."Token"%TYPE) STABLE
LANGUAGE plpgsql AS $idemesh$
BEGIN
    EXECUTE (SELECT format('SELECT ($1).%I', a.attname) FROM pg_depend d JOIN pg_attribute a ON (a.attrelid, a.attnum) = (d.refobjid, d.refobjsubid)
             WHERE d.classid = 'pg_proc'::regclass AND d.objid = 'idemesh.app_column_6'::regproc) INTO $2 USING renamed;
END $idemesh$;

-- Never called. The triggers depend on it, and it on each column that they read. So a
-- DROP COLUMN ... CASCADE takes the triggers with it, and the application's writes go on.
CREATE OR REPLACE FUNCTION idemesh.app_columns() RETURNS boolean STABLE
RETURN EXISTS (SELECT t.idemesh_origin, t.idemesh_born, t.idemesh_stamp, t.idemesh_edit, t.idemesh_editor, t.idemesh_expiry, t.idemesh_floor, t.idemesh_flags, t.idemesh_extra FROM "Billing"."Keys" t) AND idemesh.app_column_0() AND idemesh.app_column_1() AND idemesh.app_column_2() AND idemesh.app_column_3() AND idemesh.app_column_4() AND idemesh.app_column_5() AND idemesh.app_column_6();

-- An insert looks for its key's row in case that is being deleted. Under SERIALIZABLE this would lock
-- an index page, and fail the claims of neighbouring keys. So there it looks only if a result was
-- deleted that its snapshot may not show. An id far ahead of the snapshot was restored from another cluster.
CREATE OR REPLACE FUNCTION idemesh.deletion_unseen() RETURNS boolean
LANGUAGE plpgsql AS $idemesh$
BEGIN
    RETURN coalesce(pg_sequence_last_value('idemesh.last_deletion'), 0)
        BETWEEN pg_snapshot_xmin(pg_current_snapshot())::text::bigint AND pg_snapshot_xmax(pg_current_snapshot())::text::bigint + 100000;
END $idemesh$;

CREATE OR REPLACE FUNCTION idemesh.must_read_table() RETURNS boolean
RETURN (current_setting('transaction_isolation') <> 'serializable' OR idemesh.deletion_unseen()) AND idemesh.app_readable();

-- Postgres checks a privilege even for a part of a query that it skips, so this is a query of its own. STABLE gives it the caller's snapshot.
CREATE OR REPLACE FUNCTION idemesh.stored_if(wanted boolean, subject anyelement) RETURNS TABLE (origin text, born bigint, stamp bigint, edit bigint, editor text, expiry bigint, floor bigint, flags smallint)
LANGUAGE plpgsql STABLE AS $idemesh$
BEGIN
    IF wanted THEN
        RETURN QUERY SELECT s.* FROM idemesh.app_stored(subject) s;
    END IF;
END $idemesh$;

-- The horizon, read once in a transaction. An earlier one errs towards keeping records, unless a region has been added since.
CREATE OR REPLACE FUNCTION idemesh.known_horizon() RETURNS bigint
RETURN coalesce(nullif(current_setting('idemesh.horizon', true), ''), set_config('idemesh.horizon', idemesh.horizon()::text, true))::bigint;

-- The time and the floor for a write to a key that has a history. One snapshot
-- covers both tables, so a row being deleted is seen in one or the other.
CREATE OR REPLACE FUNCTION idemesh.history(subject anyelement, wanted text[], clock bigint, inserting boolean,
    OUT next_time bigint, OUT next_floor bigint, OUT contested boolean)
LANGUAGE plpgsql SET search_path = pg_catalog, idemesh, pg_temp SET enable_seqscan = off SET jit = off AS $idemesh$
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
END $idemesh$;

-- Whether two rows hold the same values, apart from stamps, generated columns and the ignored ones.
CREATE OR REPLACE FUNCTION idemesh.same_values(old anyelement, new anyelement, ignored text[], relation oid) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, idemesh, pg_temp SET enable_seqscan = off SET jit = off AS $idemesh$
BEGIN
    ignored := ignored || ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = relation AND attgenerated <> '');
    -- As text, since jsonb takes 1.0 and 1.00 for the same value, and a replay does not.
    RETURN NOT EXISTS (SELECT FROM ROWS FROM (json_each(to_json(old)), json_each(to_json(new))) c (name, was, same_name, becomes)
        WHERE c.name <> ALL (ignored) AND c.was::text <> c.becomes::text);
EXCEPTION WHEN data_exception THEN
    RETURN old::text = new::text; -- A json column can hold what json_each cannot read, such as \u0000.
END $idemesh$;

-- The open item of a run here whose outcome is unknown. A write to another's row may be its late outcome.
CREATE OR REPLACE FUNCTION idemesh.item_in_doubt(wanted text[], clock bigint) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, idemesh, pg_temp SET enable_seqscan = off SET jit = off AS $idemesh$
BEGIN
    RETURN (SELECT c.id FROM idemesh.compensations c
        WHERE c.key_parts = wanted AND c.kind = 'in_doubt' AND c.reason NOT IN ('server_error', 'declined', 'region_removed')
          -- An item sent without a person says nothing of whether its handler is gone.
          AND (c.state IN ('held', 'queued', 'dead') OR c.state = 'done' AND c.decided_by = 'compensation.deliver_held' AND c.keep_until > clock)
        ORDER BY c.created_at DESC LIMIT 1);
END $idemesh$;

-- Keeps a version beside the table.
CREATE OR REPLACE FUNCTION idemesh.hide(kept anyelement, wanted text[], relation oid) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, idemesh, pg_temp SET enable_seqscan = off SET jit = off AS $idemesh$
BEGIN
    INSERT INTO idemesh.executions (key_parts, origin, born, stamp, edit, editor, expiry, floor, flags, columns, image)
    VALUES (wanted, kept.idemesh_origin, kept.idemesh_born, kept.idemesh_stamp, kept.idemesh_edit, kept.idemesh_editor,
            kept.idemesh_expiry, kept.idemesh_floor, kept.idemesh_flags, idemesh.column_names(relation), idemesh.image(kept));
END $idemesh$;

-- Ends an execution before its time, in every region.
CREATE OR REPLACE FUNCTION idemesh.end_execution(old record, wanted text[], relation oid, moment bigint) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, idemesh, pg_temp SET enable_seqscan = off SET jit = off AS $idemesh$
BEGIN
    old.idemesh_edit := moment;
    old.idemesh_editor := 'east';
    old.idemesh_flags := old.idemesh_flags | 4;
    PERFORM idemesh.hide(old, wanted, relation);
    INSERT INTO idemesh.revisits (key_parts, due) VALUES (wanted, 0);
END $idemesh$;

-- Takes a row out of the table. If it has expired, that is this region's own purge, and is not news to any other.
CREATE OR REPLACE FUNCTION idemesh.remove_row(old anyelement, wanted text[], relation oid,
    clock bigint, moment bigint, contested boolean) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, idemesh, pg_temp SET enable_seqscan = off SET jit = off AS $idemesh$
BEGIN
    IF old.idemesh_expiry > clock THEN
        PERFORM idemesh.end_execution(old, wanted, relation, moment);
    ELSIF contested OR old.idemesh_expiry >= idemesh.known_horizon() THEN
        -- A rival may still arrive.
        PERFORM idemesh.hide(old, wanted, relation);
        INSERT INTO idemesh.revisits (key_parts, due, forget)
        VALUES (wanted, CASE WHEN contested THEN 0 END, CASE WHEN NOT contested THEN old.idemesh_expiry END);
    END IF;
END $idemesh$;

-- Ends the other executions that are in one of some states, so that none takes a deleted row's place.
CREATE OR REPLACE FUNCTION idemesh.end_hidden(old anyelement, wanted text[], states integer[], moment bigint) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, idemesh, pg_temp SET enable_seqscan = off SET jit = off AS $idemesh$
BEGIN
    INSERT INTO idemesh.executions (key_parts, origin, born, stamp, edit, editor, expiry, floor, flags, columns, image)
    SELECT wanted, v.origin, v.born, v.stamp, moment, 'east', v.expiry, v.floor, v.flags | 4, v.columns, v.image
    FROM (SELECT DISTINCT ON (e.origin, e.born, e.stamp) e.* FROM idemesh.executions e
          WHERE e.key_parts = wanted AND (e.origin, e.born) <> (old.idemesh_origin, old.idemesh_born)
          ORDER BY e.origin, e.born, e.stamp, e.flags & 4 DESC, e.edit DESC, e.editor COLLATE "C" DESC) v
    WHERE v.flags & 4 = 0 AND v.flags & 3 = ANY (states);
END $idemesh$;

-- Tells the executions that a completed one took over, directly or in turn, that their request has its
-- result. One write ends an execution and starts its successor, so the two share its region and time.
CREATE OR REPLACE FUNCTION idemesh.finish_earlier(new anyelement, wanted text[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, idemesh, pg_temp SET enable_seqscan = off SET jit = off AS $idemesh$
BEGIN
    WITH RECURSIVE ended AS (
        SELECT * FROM idemesh.executions e WHERE e.key_parts = wanted AND e.flags & 4 <> 0 AND e.flags & 3 <> 2
    ), earlier AS (
        SELECT * FROM ended e WHERE (e.editor, e.edit) = (new.idemesh_origin, new.idemesh_born)
        UNION SELECT e.* FROM ended e JOIN earlier successor ON (e.editor, e.edit) = (successor.origin, successor.born)
    )
    INSERT INTO idemesh.executions (key_parts, origin, born, stamp, edit, editor, expiry, floor, flags, columns, image)
    SELECT wanted, v.origin, v.born, v.stamp, new.idemesh_edit, 'east', v.expiry, v.floor, v.flags | 32, v.columns, v.image
    FROM earlier v;
END $idemesh$;

-- Ends an unfinished execution whose row goes on as another. Their lifetimes are made to overlap, so that they are kept together.
CREATE OR REPLACE FUNCTION idemesh.hand_over(old record, wanted text[], relation oid, moment bigint) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, idemesh, pg_temp SET enable_seqscan = off SET jit = off AS $idemesh$
BEGIN
    old.idemesh_expiry := greatest(old.idemesh_expiry, moment + 1);
    PERFORM idemesh.end_execution(old, wanted, relation, moment);
END $idemesh$;

-- Records the deletion of a row, and returns whether it may go ahead.
CREATE OR REPLACE FUNCTION idemesh.delete_row(old anyelement, wanted text[], relation oid,
    clock bigint, moment bigint, contested boolean, doubt text) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, idemesh, pg_temp SET enable_seqscan = off SET jit = off AS $idemesh$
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
END $idemesh$;

CREATE OR REPLACE FUNCTION idemesh.save_merged() RETURNS trigger
LANGUAGE plpgsql AS $idemesh$
BEGIN
    NEW.idemesh_extra := pg_catalog.to_jsonb(idemesh.image(NEW));
    RETURN NEW;
END $idemesh$;

CREATE OR REPLACE FUNCTION idemesh.as_saved(changed anyelement, OUT saved anyelement)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $idemesh$
BEGIN
    saved := changed.idemesh_extra #>> '{}';
    -- Each region has its own values in the local columns.
    saved := jsonb_populate_record(saved, (SELECT coalesce(jsonb_object_agg(x.key, x.value), '{}')
        FROM jsonb_each(idemesh.row_json(changed)) x WHERE x.key = ANY ('{"id"}')));
END $idemesh$;

CREATE OR REPLACE FUNCTION idemesh.restore_merged() RETURNS trigger
LANGUAGE plpgsql AS $idemesh$
BEGIN
    RETURN idemesh.as_saved(NEW);
END $idemesh$;

CREATE OR REPLACE FUNCTION idemesh.stamp_insert() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, idemesh, pg_temp SET enable_seqscan = off SET jit = off AS $idemesh$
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
    NEW.idemesh_origin := 'east';
    NEW.idemesh_editor := 'east';
    NEW.idemesh_born := moment;
    NEW.idemesh_stamp := moment;
    NEW.idemesh_edit := moment;
    RETURN NEW;
END $idemesh$;

-- What an update means, if it changes some value and keeps the key. The first rule that fits decides.
CREATE OR REPLACE FUNCTION idemesh.meaning(old anyelement, new anyelement, relation oid, clock bigint, in_doubt boolean) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, idemesh, pg_temp SET enable_seqscan = off SET jit = off AS $idemesh$
DECLARE
    was     integer := old.idemesh_flags & 3;
    becomes integer := idemesh.app_state(new);
    own     boolean := old.idemesh_origin = 'east' AND old.idemesh_flags & 16 = 0;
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
            WHEN idemesh.same_values(OLD, NEW, '{"doubt","if_lost","id","idemesh_origin","idemesh_born","idemesh_stamp","idemesh_edit","idemesh_editor","idemesh_expiry","idemesh_floor","idemesh_flags","idemesh_extra"}', relation) THEN 'edit'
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
        WHEN expired AND renewed AND idemesh.same_values(OLD, NEW, '{"created","id","idemesh_origin","idemesh_born","idemesh_stamp","idemesh_edit","idemesh_editor","idemesh_expiry","idemesh_floor","idemesh_flags","idemesh_extra"}', relation) THEN 'revival'
        WHEN expired AND (renewed OR becomes <> 2) THEN 'reuse'
        -- An earlier mapping took this claim for a result. The run goes on as an execution of its own.
        WHEN idemesh.app_state(old) <> 2 THEN 'revival'
        WHEN in_doubt AND old.idemesh_expiry > clock AND NOT idemesh.same_values(OLD, NEW, '{"created","id","idemesh_origin","idemesh_born","idemesh_stamp","idemesh_edit","idemesh_editor","idemesh_expiry","idemesh_floor","idemesh_flags","idemesh_extra"}', relation) THEN 'late'
        WHEN becomes <> 2 THEN 'reopening'
        ELSE 'edit' END;
END $idemesh$;

-- Returns the new row with its stamps. An edit or a relock keeps the old row's execution, and every other write starts one.
CREATE OR REPLACE FUNCTION idemesh.stamped(old record, new record, meaning text, clock bigint, moment bigint, next_floor bigint)
RETURNS record LANGUAGE plpgsql SET search_path = pg_catalog, idemesh, pg_temp SET enable_seqscan = off SET jit = off AS $idemesh$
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
        new.idemesh_origin := 'east';
        new.idemesh_born := moment;
        new.idemesh_stamp := moment;
        -- A run that starts on an expired row without moving its expiry must still reach the other regions.
        new.idemesh_expiry := CASE WHEN expiry <= clock AND (becomes = 0 OR meaning = 'reuse')
            THEN clock + 259200000000 ELSE expiry END;
        new.idemesh_floor := next_floor;
        new.idemesh_flags := becomes + (CASE idemesh.written_format() WHEN 1 THEN 0 ELSE 64 END)
            + CASE meaning WHEN 'reuse' THEN 0 WHEN 'reopening' THEN 0 WHEN 'retry' THEN old.idemesh_flags & 8 ELSE 8 END;
    END IF;
    new.idemesh_edit := moment;
    new.idemesh_editor := 'east';
    new.idemesh_extra := NULL;
    IF old.idemesh_extra IS NOT NULL AND meaning NOT IN ('reuse', 'revival') THEN
        -- A value that waits for its column is outdated once the application writes that column.
        SELECT jsonb_object_agg(x.key, x.value) INTO new.idemesh_extra FROM jsonb_each(old.idemesh_extra) x
        WHERE idemesh.row_json(new) -> x.key IS NOT DISTINCT FROM idemesh.row_json(old) -> x.key;
    END IF;
    RETURN new;
END $idemesh$;

CREATE OR REPLACE FUNCTION idemesh.stamp_change() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, idemesh, pg_temp SET enable_seqscan = off SET jit = off AS $idemesh$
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
    IF NOT FOUND AND OLD.idemesh_flags & ~64 = 0 AND OLD.idemesh_origin = 'east' AND OLD.idemesh_extra IS NULL
            AND idemesh.app_same_key(OLD, NEW) AND NOT idemesh.app_expiry_changed(OLD, NEW)
            AND (clock < OLD.idemesh_born + 1000000 OR idemesh.app_state(NEW) <> 0) THEN
        NEW.idemesh_edit := greatest(clock, greatest(OLD.idemesh_edit, OLD.idemesh_born) + 1);
        NEW.idemesh_stamp := CASE WHEN idemesh.app_state_changed(OLD, NEW) THEN NEW.idemesh_edit ELSE OLD.idemesh_stamp END;
        NEW.idemesh_flags := OLD.idemesh_flags + idemesh.app_state(NEW);
        NEW.idemesh_origin := 'east';
        NEW.idemesh_editor := 'east';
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
    IF TG_OP = 'UPDATE' AND NOT idemesh.app_state_changed(OLD, NEW) AND idemesh.same_values(OLD, NEW, '{"id","idemesh_origin","idemesh_born","idemesh_stamp","idemesh_edit","idemesh_editor","idemesh_expiry","idemesh_floor","idemesh_flags","idemesh_extra"}', TG_RELID) THEN
        IF OLD.idemesh_origin <> 'east' OR idemesh.app_state(OLD) <> 0 THEN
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
    IF OLD.idemesh_origin <> 'east' OR was = 1 OR was = 0 AND OLD.idemesh_flags & 8 <> 0 THEN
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
    IF meaning = 'reopening' AND OLD.idemesh_origin <> 'east' THEN
        SELECT c.id INTO doubt FROM idemesh.compensations c
        WHERE c.key_parts = wanted AND c.reason = 'lease_expired' AND c.keep_until > clock ORDER BY c.created_at DESC LIMIT 1;
        meaning := CASE WHEN doubt IS NULL THEN meaning ELSE 'late' END;
    END IF;

    CASE meaning
    WHEN 'late' THEN
        INSERT INTO idemesh.evidence (compensation_id, operation, "row") VALUES (doubt, 'update', idemesh.row_json(NEW));
        RAISE WARNING 'idemesh: the row was left as it is: another region completed this key while an execution here is in doubt';
        -- A retry that is told that it reopened the row would run again.
        RETURN CASE idemesh.app_state(NEW) WHEN 2 THEN OLD END;
    WHEN 'reopening' THEN
        -- The floor is the results' last write, not now: another region may have reopened them too, and finished since.
        next_floor := greatest(next_floor, OLD.idemesh_edit, (idemesh.history(OLD, wanted, 9000000000000000000, false)).next_floor);
        PERFORM idemesh.delete_row(OLD, wanted, TG_RELID, clock, moment, contested, NULL);
        moment := moment + 1; -- It carries on none of the executions that ended.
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
            INSERT INTO idemesh.executions (key_parts, origin, born, stamp, edit, editor, expiry, floor, flags, image, columns)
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

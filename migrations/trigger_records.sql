{{/* What the triggers in trigger.sql read and record beside the application's table. */ -}}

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
CREATE OR REPLACE FUNCTION idemesh.stored_if(wanted boolean, subject anyelement) RETURNS TABLE ({{template "stamps"}})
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
LANGUAGE plpgsql {{template "settings"}} AS $idemesh$
#variable_conflict use_variable
BEGIN
    SELECT greatest(clock, max(greatest(v.born, v.edit)) + 1),
           coalesce(max(v.edit) FILTER (WHERE v.flags & {{.State}} = {{.Completed}}
               AND (v.expiry <= clock OR v.flags & {{.Deleted}} <> 0 OR NOT v.hidden AND inserting)), 0),
           coalesce(bool_or(v.hidden), false)
    INTO next_time, next_floor, contested
    FROM (SELECT {{template "version"}}, true AS hidden FROM idemesh.executions e WHERE e.key_parts = wanted
          UNION ALL
          SELECT *, false FROM idemesh.stored_if(CASE WHEN inserting THEN idemesh.must_read_table() ELSE idemesh.app_readable() END, subject)) v;
END $idemesh$;

-- Whether two rows hold the same values, apart from stamps, generated columns and the ignored ones.
CREATE OR REPLACE FUNCTION idemesh.same_values(old anyelement, new anyelement, ignored text[], relation oid) RETURNS boolean
LANGUAGE plpgsql STABLE {{template "settings"}} AS $idemesh$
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
LANGUAGE plpgsql {{template "settings"}} AS $idemesh$
BEGIN
    RETURN (SELECT c.id FROM idemesh.compensations c
        WHERE c.key_parts = wanted AND c.kind = 'in_doubt' AND c.reason NOT IN ('server_error', 'declined', 'region_removed')
          -- An item sent without a person says nothing of whether its handler is gone.
          AND (c.state IN ('held', 'queued', 'dead') OR c.state = 'done' AND c.decided_by = 'compensation.deliver_held' AND c.keep_until > clock)
        ORDER BY c.created_at DESC LIMIT 1);
END $idemesh$;

-- Keeps a version beside the table.
CREATE OR REPLACE FUNCTION idemesh.hide(kept anyelement, wanted text[], relation oid) RETURNS void
LANGUAGE plpgsql {{template "settings"}} AS $idemesh$
BEGIN
    INSERT INTO idemesh.executions (key_parts, {{template "version"}}, columns, image)
    VALUES (wanted, kept.idemesh_origin, kept.idemesh_born, kept.idemesh_stamp, kept.idemesh_edit, kept.idemesh_editor,
            kept.idemesh_expiry, kept.idemesh_floor, kept.idemesh_flags, idemesh.column_names(relation), idemesh.image(kept));
END $idemesh$;

-- Ends an execution before its time, in every region.
CREATE OR REPLACE FUNCTION idemesh.end_execution(old record, wanted text[], relation oid, moment bigint) RETURNS void
LANGUAGE plpgsql {{template "settings"}} AS $idemesh$
BEGIN
    old.idemesh_edit := moment;
    old.idemesh_editor := {{.Region}};
    old.idemesh_flags := old.idemesh_flags | {{.Deleted}};
    PERFORM idemesh.hide(old, wanted, relation);
    INSERT INTO idemesh.revisits (key_parts, due) VALUES (wanted, 0);
END $idemesh$;

-- Takes a row out of the table. If it has expired, that is this region's own purge, and is not news to any other.
CREATE OR REPLACE FUNCTION idemesh.remove_row(old anyelement, wanted text[], relation oid,
    clock bigint, moment bigint, contested boolean) RETURNS void
LANGUAGE plpgsql {{template "settings"}} AS $idemesh$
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
LANGUAGE plpgsql {{template "settings"}} AS $idemesh$
BEGIN
    INSERT INTO idemesh.executions (key_parts, {{template "version"}}, columns, image)
    SELECT wanted, v.origin, v.born, v.stamp, moment, {{.Region}}, v.expiry, v.floor, v.flags | {{.Deleted}}, v.columns, v.image
    FROM (SELECT DISTINCT ON (e.origin, e.born, e.stamp) e.* FROM idemesh.executions e
          WHERE e.key_parts = wanted AND (e.origin, e.born) <> (old.idemesh_origin, old.idemesh_born)
          ORDER BY e.origin, e.born, e.stamp, e.flags & {{.Deleted}} DESC, e.edit DESC, e.editor COLLATE "C" DESC) v
    WHERE v.flags & {{.Deleted}} = 0 AND v.flags & {{.State}} = ANY (states);
END $idemesh$;

-- Tells the executions that a completed one took over, directly or in turn, that their request has its
-- result. One write ends an execution and starts its successor, so the two share its region and time.
CREATE OR REPLACE FUNCTION idemesh.finish_earlier(new anyelement, wanted text[]) RETURNS void
LANGUAGE plpgsql {{template "settings"}} AS $idemesh$
BEGIN
    WITH RECURSIVE ended AS (
        SELECT * FROM idemesh.executions e WHERE e.key_parts = wanted AND e.flags & {{.Deleted}} <> 0 AND e.flags & {{.State}} <> {{.Completed}}
    ), earlier AS (
        SELECT * FROM ended e WHERE (e.editor, e.edit) = (new.idemesh_origin, new.idemesh_born)
        UNION SELECT e.* FROM ended e JOIN earlier successor ON (e.editor, e.edit) = (successor.origin, successor.born)
    )
    INSERT INTO idemesh.executions (key_parts, {{template "version"}}, columns, image)
    SELECT wanted, v.origin, v.born, v.stamp, new.idemesh_edit, {{.Region}}, v.expiry, v.floor, v.flags | {{.FinishedElsewhere}}, v.columns, v.image
    FROM earlier v;
END $idemesh$;

-- Ends an unfinished execution whose row goes on as another. Their lifetimes are made to overlap, so that they are kept together.
CREATE OR REPLACE FUNCTION idemesh.hand_over(old record, wanted text[], relation oid, moment bigint) RETURNS void
LANGUAGE plpgsql {{template "settings"}} AS $idemesh$
BEGIN
    old.idemesh_expiry := greatest(old.idemesh_expiry, moment + 1);
    PERFORM idemesh.end_execution(old, wanted, relation, moment);
END $idemesh$;

-- Records the deletion of a row, and returns whether it may go ahead.
CREATE OR REPLACE FUNCTION idemesh.delete_row(old anyelement, wanted text[], relation oid,
    clock bigint, moment bigint, contested boolean, doubt text) RETURNS boolean
LANGUAGE plpgsql {{template "settings"}} AS $idemesh$
DECLARE
    completed boolean := old.idemesh_flags & {{.State}} = {{.Completed}};
BEGIN
    IF old.idemesh_expiry > clock THEN
        IF completed AND doubt IS NOT NULL THEN
            INSERT INTO idemesh.evidence (compensation_id, operation) VALUES (doubt, 'delete');
            RAISE WARNING 'idemesh: the row was kept: another region completed this key while an execution here is in doubt';
            RETURN false;
        END IF;
        -- A result without an expiry ends with its deletion, so it is no rival of a later insert even without a floor.
        IF completed AND (old.idemesh_expiry < {{.Never}} OR moment > clock) THEN
            PERFORM idemesh.note_deletion();
        END IF;
        -- Deleting a result frees the key, and so does `idemesh keys release`. A handler that gives up its own row frees no more than that.
        IF completed AND contested THEN
            PERFORM idemesh.end_hidden(old, wanted, '{ {{- .Failed}},{{.Completed -}} }', moment);
        ELSIF contested AND current_setting('idemesh.releasing', true) = 'on' THEN
            PERFORM idemesh.end_hidden(old, wanted, '{ {{- .Failed -}} }', moment);
        END IF;
    END IF;
    PERFORM idemesh.remove_row(old, wanted, relation, clock, moment, contested);
    RETURN true;
END $idemesh$;

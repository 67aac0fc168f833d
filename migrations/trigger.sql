{{/* The functions that stamp the application's writes. internal/sandbox/triggermodel is their
     twin in Go, and a test holds the two together. They run as their owner, so
     the application's role needs no grant. Sequential scans are off because a
     plan made while a table was empty would outlive its emptiness. */ -}}

{{define "settings"}}SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off{{end -}}
{{define "version"}}origin, born, stamp, edit, editor, expiry, floor, flags{{end -}}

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
          SELECT {{.Stamps "t"}}, false FROM {{.Table}} t WHERE {{.SameKey "t" "subject"}}) v;
END $idemesh$;

-- Keeps a row that is leaving the table, with the given flags added if it is
-- being ended before its time.
CREATE OR REPLACE FUNCTION idemesh.retire(leaving anyelement, wanted text[], relation oid,
    clock bigint, moment bigint, contested boolean, ending integer) RETURNS void
LANGUAGE plpgsql {{template "settings"}} AS $idemesh$
DECLARE
    lived_out boolean := leaving.idemesh_expiry <= clock AND ending & {{.FinishedElsewhere}} = 0;
BEGIN
    IF lived_out AND NOT contested THEN
        IF leaving.idemesh_expiry < idemesh.horizon() THEN
            RETURN;
        END IF;
        INSERT INTO idemesh.revisits (key_parts, forget) VALUES (wanted, leaving.idemesh_expiry);
    ELSE
        INSERT INTO idemesh.revisits (key_parts, due) VALUES (wanted, 0);
    END IF;
    INSERT INTO idemesh.executions (key_parts, {{template "version"}}, columns, image)
    VALUES (wanted, leaving.idemesh_origin, leaving.idemesh_born, leaving.idemesh_stamp,
            CASE WHEN lived_out THEN leaving.idemesh_edit ELSE moment END,
            CASE WHEN lived_out THEN leaving.idemesh_editor ELSE {{.Region}} END,
            leaving.idemesh_expiry, leaving.idemesh_floor,
            leaving.idemesh_flags | CASE WHEN lived_out THEN 0 ELSE ending END,
            idemesh.column_names(relation), idemesh.image(leaving));
END $idemesh$;

CREATE OR REPLACE FUNCTION idemesh.stamp_insert() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER {{template "settings"}} AS $idemesh$
#variable_conflict use_variable
DECLARE
    wanted text[] := {{.KeyParts "NEW"}};
    moment bigint := {{.Now}};
    past   record;
BEGIN
    NEW.idemesh_floor := 0;
    NEW.idemesh_expiry := {{.Expiry "NEW" "moment"}};
    PERFORM FROM idemesh.executions e WHERE e.key_parts = wanted
    UNION ALL SELECT FROM {{.Table}} t WHERE {{.SameKey "t" "NEW"}};
    IF FOUND THEN
        past := idemesh.history(NEW, wanted, moment, true);
        moment := past.next_time;
        NEW.idemesh_floor := past.next_floor;
        IF past.contested THEN
            INSERT INTO idemesh.revisits (key_parts, due) VALUES (wanted, 0);
        END IF;
    END IF;
    -- A row that comes with stamps was copied from somewhere, and may not be a run at all.
    NEW.idemesh_flags := {{.StateOf "NEW"}} + CASE WHEN NEW.idemesh_born > 0 THEN {{.TakenOver}} ELSE 0 END;
    NEW.idemesh_origin := {{.Region}};
    NEW.idemesh_editor := {{.Region}};
    NEW.idemesh_born := moment;
    NEW.idemesh_stamp := moment;
    NEW.idemesh_edit := moment;
    RETURN NEW;
END $idemesh$;

CREATE OR REPLACE FUNCTION idemesh.stamp_change() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER {{template "settings"}} AS $idemesh$
#variable_conflict use_variable
DECLARE
    wanted        text[] := {{.KeyParts "OLD"}};
    clock         bigint := {{.Now}};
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
    IF NOT contested AND OLD.idemesh_flags = {{.Pending}} AND OLD.idemesh_origin = {{.Region}} AND OLD.idemesh_extra IS NULL
            AND {{.SameKey "NEW" "OLD"}} AND NOT {{.ExpiryChanged}} THEN
        NEW.idemesh_edit := greatest(clock, greatest(OLD.idemesh_edit, OLD.idemesh_born) + 1);
        NEW.idemesh_stamp := CASE WHEN {{.StateChanged}} THEN NEW.idemesh_edit ELSE OLD.idemesh_stamp END;
        NEW.idemesh_flags := {{.StateOf "NEW"}};
        NEW.idemesh_origin := {{.Region}};
        NEW.idemesh_editor := {{.Region}};
        NEW.idemesh_born := OLD.idemesh_born;
        NEW.idemesh_expiry := OLD.idemesh_expiry;
        NEW.idemesh_floor := OLD.idemesh_floor;
        NEW.idemesh_extra := NULL;
        RETURN NEW;
    END IF;

    IF OLD.idemesh_origin IS NULL THEN
        SELECT {{.Stamps "OLD"}}
        INTO OLD.idemesh_origin, OLD.idemesh_born, OLD.idemesh_stamp, OLD.idemesh_edit,
             OLD.idemesh_editor, OLD.idemesh_expiry, OLD.idemesh_floor, OLD.idemesh_flags;
    END IF;
    was := OLD.idemesh_flags & {{.State}};
    moment := greatest(clock, OLD.idemesh_edit + 1, OLD.idemesh_born + 1);
    next_floor := OLD.idemesh_floor;
    IF contested THEN
        SELECT greatest(moment, h.next_time), greatest(next_floor, h.next_floor) INTO moment, next_floor
        FROM idemesh.history(OLD, wanted, clock, false) h;
    END IF;
    IF OLD.idemesh_origin <> {{.Region}} OR was = {{.Failed}} THEN
        SELECT c.id INTO doubt FROM idemesh.compensations c
        WHERE c.key_parts = wanted AND c.kind = 'in_doubt' AND c.reason NOT IN ('server_error', 'region_removed')
          -- An item sent without a person says nothing of whether its handler is gone.
          AND (c.state IN ('held', 'queued', 'dead') OR c.state = 'done' AND c.decided_by = 'compensation.deliver_held' AND c.keep_until > clock)
        ORDER BY c.created_at DESC LIMIT 1;
    END IF;

    IF TG_OP = 'DELETE' OR wanted <> {{.KeyParts "NEW"}} THEN
        IF OLD.idemesh_expiry > clock THEN
            IF doubt IS NOT NULL AND was = {{.Completed}} THEN
                INSERT INTO idemesh.evidence (compensation_id, operation) VALUES (doubt, 'delete');
                RAISE WARNING 'idemesh: the row was kept: another region completed this key while an execution here is in doubt';
                RETURN NULL;
            END IF;
            IF contested THEN
                -- Settled executions behind the row end with it, but a completed one outlives an unfinished row.
                INSERT INTO idemesh.executions (key_parts, {{template "version"}}, columns, image)
                SELECT wanted, v.origin, v.born, v.stamp, moment, {{.Region}}, v.expiry, v.floor, v.flags | {{.Deleted}}, v.columns, v.image
                FROM (SELECT DISTINCT ON (e.origin, e.born) e.* FROM idemesh.executions e WHERE e.key_parts = wanted
                      ORDER BY e.origin, e.born, e.flags & {{.State}} = {{.Completed}} DESC, e.stamp DESC,
                               e.flags & {{.Deleted}} DESC, e.edit DESC, e.editor COLLATE "C" DESC) v
                WHERE v.flags & {{.Deleted}} = 0 AND (v.flags & {{.State}} = {{.Failed}} OR v.flags & {{.State}} = {{.Completed}} AND was = {{.Completed}});
            END IF;
        END IF;
        PERFORM idemesh.retire(OLD, wanted, TG_RELID, clock, moment, contested, {{.Deleted}});
        IF TG_OP = 'DELETE' THEN
            RETURN OLD;
        END IF;
        -- The row moves to another key, where it starts an execution that may not be a run.
        wanted := {{.KeyParts "NEW"}};
        SELECT greatest(moment, h.next_time), h.next_floor, h.contested INTO moment, next_floor, contested
        FROM idemesh.history(NEW, wanted, clock, true) h;
        becomes := {{.StateOf "NEW"}};
        expiry := {{.Expiry "NEW" "clock"}};
        marks := {{.TakenOver}};
    ELSE
        becomes := {{.StateOf "NEW"}};
        state_changed := {{.StateChanged}};
        expiry := CASE WHEN {{.ExpiryChanged}} THEN {{.Expiry "NEW" "clock"}} ELSE OLD.idemesh_expiry END;
        -- A pending row that settles after its expiry is a slow handler, not a new run.
        restarts := {{.Expired}} AND (was <> {{.Pending}} OR becomes = {{.Pending}})
            AND ({{.ExpiryChanged}} AND expiry > clock OR was = {{.Completed}} AND becomes <> {{.Completed}});

        IF restarts THEN
            PERFORM idemesh.retire(OLD, wanted, TG_RELID, clock, moment, contested, {{.Deleted}});
            IF was = {{.Completed}} THEN
                next_floor := greatest(next_floor, OLD.idemesh_edit);
            END IF;
            {{- if .ByTTL}}
            IF expiry <= clock THEN
                expiry := clock + {{.TTL}};
            END IF;
            {{- end}}
            -- If nothing but the expiry moved, the old result is being revived, not run again.
            marks := CASE WHEN becomes = {{.Completed}} AND {{.OnlyExpiryChanged}} THEN {{.TakenOver}} ELSE 0 END;
        ELSIF was = {{.Completed}} THEN
            IF doubt IS NOT NULL AND OLD.idemesh_expiry > clock AND NOT {{.OnlyExpiryChanged}} THEN
                INSERT INTO idemesh.evidence (compensation_id, operation, "row") VALUES (doubt, 'update', idemesh.row_json(NEW));
                RAISE WARNING 'idemesh: the row was left as it is: another region completed this key while an execution here is in doubt';
                RETURN OLD;
            ELSIF becomes <> {{.Completed}} THEN
                INSERT INTO idemesh.conflicts (id, kind, rule, key, key_parts, loser, winner)
                VALUES (replace(gen_random_uuid()::text, '-', ''), 'refused_update', 'completed_is_final', {{.KeyJSON "OLD"}}, wanted,
                        jsonb_build_object('region', {{.Region}}::text, 'row', idemesh.row_json(NEW)),
                        jsonb_build_object('region', OLD.idemesh_origin, 'row', idemesh.row_json(OLD)));
                RAISE WARNING 'idemesh: the row was left as it is: a completed key stays completed until it expires or is deleted';
                RETURN OLD;
            END IF;
            state_changed := false;
        ELSIF state_changed AND (OLD.idemesh_origin <> {{.Region}} OR OLD.idemesh_flags & {{.Adopted}} <> 0 OR doubt IS NOT NULL) THEN
            -- While an execution here is in doubt, this write may be its late outcome or a rerun. Neither settles the doubt.
            IF doubt IS NOT NULL AND becomes = {{.Completed}} THEN
                INSERT INTO idemesh.evidence (compensation_id, operation, "row") VALUES (doubt, 'update', idemesh.row_json(NEW));
            END IF;
            PERFORM idemesh.retire(OLD, wanted, TG_RELID, clock, moment, contested, {{.Deleted}}
                + CASE WHEN becomes = {{.Completed}} AND doubt IS NULL THEN {{.FinishedElsewhere}} ELSE 0 END);
            marks := {{.TakenOver}};
        END IF;
    END IF;

    IF marks IS NOT NULL THEN
        NEW.idemesh_origin := {{.Region}};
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
        NEW.idemesh_floor := CASE WHEN state_changed AND was = {{.Failed}} THEN next_floor ELSE OLD.idemesh_floor END;
        NEW.idemesh_flags := OLD.idemesh_flags - was + becomes;
    END IF;
    NEW.idemesh_edit := moment;
    NEW.idemesh_editor := {{.Region}};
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
END $idemesh$;

-- TRUNCATE is not replicated: the table is refilled from the peers. What they
-- may not have received yet is kept here, and put back by a merge.
CREATE OR REPLACE FUNCTION idemesh.before_truncate() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $idemesh$
#variable_conflict use_variable
DECLARE
    -- A write is stamped before it commits; allow a minute between the two.
    unsent bigint := idemesh.horizon() - 60000000;
    names  text[] := idemesh.column_names(TG_RELID);
BEGIN
    WITH kept AS (
        INSERT INTO idemesh.executions (key_parts, {{template "version"}}, columns, image)
        SELECT {{.KeyParts "t"}}, {{.Stamps "t"}}, names, idemesh.image(t.*)
        FROM {{.Table}} t WHERE t.idemesh_editor = {{.Region}} AND t.idemesh_edit > unsent
        RETURNING key_parts)
    INSERT INTO idemesh.revisits (key_parts, due) SELECT kept.key_parts, 0 FROM kept;
    UPDATE idemesh.region SET truncations = truncations + 1;
    RETURN NULL;
END $idemesh$;

REVOKE ALL ON FUNCTION idemesh.stamp_insert, idemesh.stamp_change, idemesh.before_truncate FROM PUBLIC;

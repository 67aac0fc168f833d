{{/* The table's own BEFORE triggers, such as one that sets updated_at, also fire for rows
     that are merged from peers. One trigger runs before them and one after, to undo that. */ -}}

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
    {{- if .Local}}
    -- Each region has its own values in the local columns.
    saved := jsonb_populate_record(saved, (SELECT coalesce(jsonb_object_agg(x.key, x.value), '{}')
        FROM jsonb_each(idemesh.row_json(changed)) x WHERE x.key = ANY ({{.Local}})));
    {{- end}}
END $idemesh$;

CREATE OR REPLACE FUNCTION idemesh.restore_merged() RETURNS trigger
LANGUAGE plpgsql AS $idemesh$
BEGIN
    RETURN idemesh.as_saved(NEW);
END $idemesh$;

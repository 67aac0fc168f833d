{{/* The only code of the triggers that names the application's table or its columns. The planner
     inlines these functions, so a call costs nothing. Those that take a row have quoted bodies:
     Postgres refuses to add a column with a default while a parsed body uses the row type.
     The others are stored parsed. So they follow a rename, and Postgres refuses to retype
     or drop what they read, where a quoted body would fail at the next write. */ -}}

{{define "stamps"}}origin text, born bigint, stamp bigint, edit bigint, editor text, expiry bigint, floor bigint, flags smallint{{end -}}

CREATE OR REPLACE FUNCTION idemesh.app_key(r {{.Table}}) RETURNS text[] STABLE
{{.KeyParts "r" | $.Quoted}};

CREATE OR REPLACE FUNCTION idemesh.app_same_key(a {{.Table}}, b {{.Table}}) RETURNS boolean STABLE
{{.SameKey "a" "b" | $.Quoted}};

CREATE OR REPLACE FUNCTION idemesh.app_state(r {{.Table}}) RETURNS integer STABLE
{{.StateOf "r" | $.Quoted}};

-- Also true between two values of one state.
CREATE OR REPLACE FUNCTION idemesh.app_state_changed(a {{.Table}}, b {{.Table}}) RETURNS boolean STABLE
{{.StateChanged "a" "b" | $.Quoted}};

-- idemesh_start is when a ttl begins if the row does not say.
CREATE OR REPLACE FUNCTION idemesh.app_expiry(r {{.Table}}, idemesh_start bigint) RETURNS bigint STABLE
{{.Expiry "r" "idemesh_start" | $.Quoted}};

CREATE OR REPLACE FUNCTION idemesh.app_expiry_changed(a {{.Table}}, b {{.Table}}) RETURNS boolean STABLE
{{.ExpiryChanged "a" "b" | $.Quoted}};

CREATE OR REPLACE FUNCTION idemesh.app_expired(r {{.Table}}, clock bigint) RETURNS boolean STABLE
{{.Expired "r" | $.Quoted}};

CREATE OR REPLACE FUNCTION idemesh.app_effect_may_differ(a {{.Table}}, b {{.Table}}) RETURNS boolean STABLE
{{.EffectMayDiffer "a" "b" | $.Quoted}};

-- A row's stamps, which are derived if it is from before adoption.
CREATE OR REPLACE FUNCTION idemesh.app_stamps(r {{.Table}}) RETURNS TABLE ({{template "stamps"}}) STABLE
{{.Stamps "r" | $.Quoted}};

-- The triggers run as the role that adopted the table. Postgres lets the table be given to another, and writes must go on.
CREATE OR REPLACE FUNCTION idemesh.app_readable() RETURNS boolean STABLE
RETURN has_table_privilege({{.TableLiteral}}::regclass, 'SELECT');

CREATE OR REPLACE FUNCTION idemesh.app_stored_under({{.KeyArguments}}) RETURNS TABLE ({{template "stamps"}}) STABLE
BEGIN ATOMIC
    SELECT {{.Stamps "t"}} FROM {{.Table}} t WHERE {{.KeyIsArguments "t"}};
END;

-- The stamps of the table's row with the same key as the given one.
CREATE OR REPLACE FUNCTION idemesh.app_stored(idemesh_row {{.Table}}) RETURNS TABLE ({{template "stamps"}}) STABLE
{{.KeyColumns "idemesh_row" | printf "* FROM idemesh.app_stored_under(%s)" | $.Quoted}};

-- The rows that this region has written since some time.
CREATE OR REPLACE FUNCTION idemesh.app_written(idemesh_since bigint) RETURNS TABLE (key_parts text[], {{template "stamps"}}, image text) STABLE
BEGIN ATOMIC
    SELECT idemesh.app_key(t.*), {{.StampColumns "t"}}, idemesh.image(t.*)
    FROM {{.Table}} t WHERE t.idemesh_editor = {{.Region}} AND t.idemesh_edit > idemesh_since;
END;

{{range $i, $c := .ReadColumns -}}
CREATE OR REPLACE FUNCTION idemesh.app_column_{{$i}}() RETURNS boolean STABLE
RETURN {{if $c.Name}}EXISTS (SELECT t.{{$c.Name}} FROM {{$.Table}} t){{else}}true{{end}};
{{if $c.StandIn}}
-- Postgres takes r.name for name(r) if the row has no such column. So a quoted body comes here after a rename.
CREATE OR REPLACE FUNCTION idemesh.{{$c.Name}}(renamed {{$.Table}}, OUT {{$.Table}}.{{$c.Name}}%TYPE) STABLE
LANGUAGE plpgsql AS $idemesh$
BEGIN
    EXECUTE (SELECT format('SELECT ($1).%I', a.attname) FROM pg_depend d JOIN pg_attribute a ON (a.attrelid, a.attnum) = (d.refobjid, d.refobjsubid)
             WHERE d.classid = 'pg_proc'::regclass AND d.objid = 'idemesh.app_column_{{$i}}'::regproc) INTO $2 USING renamed;
END $idemesh$;
{{end}}
{{end -}}

-- Never called. The triggers depend on it, and it on each column that they read. So a
-- DROP COLUMN ... CASCADE takes the triggers with it, and the application's writes go on.
CREATE OR REPLACE FUNCTION idemesh.app_columns() RETURNS boolean STABLE
RETURN EXISTS (SELECT {{.StampColumns "t"}}, t.idemesh_extra FROM {{.Table}} t)
    {{- range $i, $c := .ReadColumns}} AND idemesh.app_column_{{$i}}(){{end}};

{{/* The only code of the triggers that names the application's table or its columns.
     Postgres stores these bodies parsed. So they follow a rename, and it refuses to
     retype or drop what they read, where PL/pgSQL would fail at the next write. The
     planner inlines them, so a call costs nothing. */ -}}

{{define "stamps"}}origin text, born bigint, stamp bigint, edit bigint, editor text, expiry bigint, floor bigint, flags smallint{{end -}}

CREATE OR REPLACE FUNCTION idemesh.app_key(r {{.Table}}) RETURNS text[] STABLE
RETURN {{.KeyParts "r"}};

CREATE OR REPLACE FUNCTION idemesh.app_key_json(r {{.Table}}) RETURNS jsonb STABLE
RETURN {{.KeyJSON "r"}};

CREATE OR REPLACE FUNCTION idemesh.app_same_key(a {{.Table}}, b {{.Table}}) RETURNS boolean STABLE
RETURN {{.SameKey "a" "b"}};

CREATE OR REPLACE FUNCTION idemesh.app_state(r {{.Table}}) RETURNS integer STABLE
RETURN {{.StateOf "r"}};

-- Also true between two values of one state.
CREATE OR REPLACE FUNCTION idemesh.app_state_changed(a {{.Table}}, b {{.Table}}) RETURNS boolean STABLE
RETURN {{.StateChanged "a" "b"}};

-- idemesh_start is when a ttl begins if the row does not say.
CREATE OR REPLACE FUNCTION idemesh.app_expiry(r {{.Table}}, idemesh_start bigint) RETURNS bigint STABLE
RETURN {{.Expiry "r" "idemesh_start"}};

CREATE OR REPLACE FUNCTION idemesh.app_expiry_changed(a {{.Table}}, b {{.Table}}) RETURNS boolean STABLE
RETURN {{.ExpiryChanged "a" "b"}};

CREATE OR REPLACE FUNCTION idemesh.app_expired(r {{.Table}}, clock bigint) RETURNS boolean STABLE
RETURN {{.Expired "r"}};

CREATE OR REPLACE FUNCTION idemesh.app_effect_may_differ(a {{.Table}}, b {{.Table}}) RETURNS boolean STABLE
RETURN {{.EffectMayDiffer "a" "b"}};

-- A row's stamps, which are derived if it is from before adoption.
CREATE OR REPLACE FUNCTION idemesh.app_stamps(r {{.Table}}) RETURNS TABLE ({{template "stamps"}}) STABLE
BEGIN ATOMIC
    SELECT {{.Stamps "r"}};
END;

-- The triggers run as the role that adopted the table. Postgres lets the table be given to another, and writes must go on.
CREATE OR REPLACE FUNCTION idemesh.app_readable() RETURNS boolean STABLE
RETURN has_table_privilege({{.TableLiteral}}::regclass, 'SELECT');

-- The stamps of the table's row with the same key as the given one.
CREATE OR REPLACE FUNCTION idemesh.app_stored(idemesh_row {{.Table}}) RETURNS TABLE ({{template "stamps"}}) STABLE
BEGIN ATOMIC
    SELECT {{.Stamps "t"}} FROM {{.Table}} t WHERE {{.SameKey "t" "idemesh_row"}};
END;

-- The rows that this region has written since some time.
CREATE OR REPLACE FUNCTION idemesh.app_written(idemesh_since bigint) RETURNS TABLE (key_parts text[], {{template "stamps"}}, image text) STABLE
BEGIN ATOMIC
    SELECT idemesh.app_key(t.*), {{.StampColumns "t"}}, idemesh.image(t.*)
    FROM {{.Table}} t WHERE t.idemesh_editor = {{.Region}} AND t.idemesh_edit > idemesh_since;
END;

-- Never called. The triggers depend on it, and it on each column that they read. So a
-- DROP COLUMN ... CASCADE takes the triggers with it, and the application's writes go on.
CREATE OR REPLACE FUNCTION idemesh.app_columns() RETURNS boolean STABLE
RETURN EXISTS (SELECT t.idemesh_extra, idemesh.app_key(t.*), idemesh.app_expiry_changed(t.*, t.*), idemesh.app_effect_may_differ(t.*, t.*)
               FROM {{.Table}} t, idemesh.app_stamps(t.*));

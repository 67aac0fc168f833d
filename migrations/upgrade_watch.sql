-- The table's rows at the cut-over. A key's last row that is not copied counts, and else its copy. A row without an image is a deletion.
DROP TABLE IF EXISTS idemesh.earlier_shown;
CREATE TABLE idemesh.earlier_shown (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, copied boolean NOT NULL DEFAULT false, key_parts text[] NOT NULL,
    origin text, born bigint, stamp bigint, edit bigint, editor text, expiry bigint, floor bigint, flags smallint, columns text[], image text);
CREATE INDEX ON idemesh.earlier_shown USING hash (key_parts);
CREATE OR REPLACE FUNCTION idemesh.note_change() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS %[2]s;
CREATE OR REPLACE TRIGGER "00_idemesh_upgrade" AFTER INSERT OR UPDATE OR DELETE ON %[1]s FOR EACH ROW EXECUTE FUNCTION idemesh.note_change()

-- Set by `idemesh region pause`.
ALTER TABLE idemesh.region ADD COLUMN paused_at timestamptz;

-- A reader of any release claims its marker before it makes a slot, and stops when a marker fails.
CREATE FUNCTION idemesh.refuse_while_paused() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF (SELECT paused_at IS NOT NULL FROM idemesh.region) THEN
        RAISE object_not_in_prerequisite_state USING MESSAGE =
            format('region %s is paused; run `idemesh region resume` there', (SELECT name FROM idemesh.region));
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER refuse_while_paused BEFORE INSERT OR UPDATE OF seq ON idemesh.markers
FOR EACH STATEMENT EXECUTE FUNCTION idemesh.refuse_while_paused();

-- Versions that were set aside and that this database's encoding cannot hold, as JSON in UTF-8.
-- Such a row is never due. It goes when a revisit of its key has merged it.
ALTER TABLE idemesh.revisits ADD COLUMN versions bytea;

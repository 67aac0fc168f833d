-- region.format is the format that this region writes, and older releases refuse a higher one than theirs.
ALTER TABLE idemesh.region
    -- The format that every process of this region reads.
    ADD COLUMN reads_format integer NOT NULL DEFAULT 2,
    -- When this region left a release of format 1, or 0 if it never ran one.
    ADD COLUMN upgraded     bigint  NOT NULL DEFAULT 0;
UPDATE idemesh.region SET reads_format = 1, upgraded = (extract(epoch FROM clock_timestamp()) * 1000000)::bigint;

-- region.format as a constant, so that the trigger reads no table for it.
CREATE FUNCTION idemesh.written_format() RETURNS integer LANGUAGE sql IMMUTABLE RETURN 1;

-- The agent calls this once every region reads format 2. There is no way back.
CREATE FUNCTION idemesh.write_format_2() RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    UPDATE idemesh.region SET format = 2 WHERE format < 2;
    IF FOUND THEN
        CREATE OR REPLACE FUNCTION idemesh.written_format() RETURNS integer LANGUAGE sql IMMUTABLE RETURN 2;
    END IF;
END $$;
REVOKE ALL ON FUNCTION idemesh.write_format_2 FROM PUBLIC;

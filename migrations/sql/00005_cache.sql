-- Tells the processes that cache replays of each completed row that is changed
-- or removed, whoever does it. A row's version is named by its birth and last
-- write; an empty message means all rows. Triggers call this only where a cache
-- is configured.
CREATE FUNCTION idemesh.announce_stale() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        PERFORM pg_notify('idemesh_stale', '');
    ELSIF OLD.idemesh_flags & 3 = 2 AND OLD.idemesh_expiry > date_part('epoch', clock_timestamp()) * 1000000 THEN
        PERFORM pg_notify('idemesh_stale', OLD.idemesh_born || ' ' || OLD.idemesh_edit);
    END IF;
    RETURN NULL;
END $$;

-- Conflicts, compensations and evidence keep copies of the application's rows
-- long after the key, and webhooks and the dashboard show those. Triggers take
-- out what table.redact names, so that no writer of a copy can forget to.

-- A path applies to each element of an array. A string in its way may be JSON
-- or bytes that hold the secret, and is replaced whole.
CREATE FUNCTION idemesh.redact_path(value jsonb, path text[]) RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF value = 'null' THEN
        RETURN value;
    ELSIF cardinality(path) = 0 OR jsonb_typeof(value) = 'string' THEN
        RETURN '"[redacted]"';
    ELSIF jsonb_typeof(value) = 'array' THEN
        RETURN (SELECT coalesce(jsonb_agg(idemesh.redact_path(e.element, path) ORDER BY e.place), '[]')
                FROM jsonb_array_elements(value) WITH ORDINALITY e (element, place));
    ELSIF jsonb_typeof(value) = 'object' AND value ? path[1] THEN
        RETURN jsonb_set(value, path[1:1], idemesh.redact_path(value -> path[1], path[2:]));
    END IF;
    RETURN value;
END $$;

CREATE FUNCTION idemesh.redact(source jsonb, entries jsonb) RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    entry text;
BEGIN
    -- idemesh.row_json falls back on this, which is the whole row as text.
    source := idemesh.redact_path(source, '{idemesh_record}');
    FOR entry IN SELECT jsonb_array_elements_text(entries) LOOP
        source := idemesh.redact_path(source, CASE WHEN source ? entry THEN ARRAY[entry] ELSE string_to_array(entry, '.') END);
        -- Enforcement keeps an answer twice: as JSON, and as the bytes that it replays.
        IF split_part(entry, '.', 1) = 'response' THEN
            source := idemesh.redact_path(source, '{response_body}');
        END IF;
    END LOOP;
    RETURN source;
END $$;

CREATE FUNCTION idemesh.redact_copies() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    entries jsonb := (SELECT mapping -> 'redact' FROM idemesh.region);
BEGIN
    IF entries IS NULL THEN
        RETURN NEW;
    ELSIF TG_TABLE_NAME = 'evidence' THEN
        NEW."row" := idemesh.redact(NEW."row", entries);
    ELSE
        NEW.loser := jsonb_set_lax(NEW.loser, '{row}', idemesh.redact(NEW.loser -> 'row', entries), false, 'return_target');
        NEW.winner := jsonb_set_lax(NEW.winner, '{row}', idemesh.redact(NEW.winner -> 'row', entries), false, 'return_target');
    END IF;
    RETURN NEW;
END $$;
REVOKE ALL ON FUNCTION idemesh.redact_copies FROM PUBLIC;

CREATE TRIGGER redact BEFORE INSERT OR UPDATE OF loser, winner ON idemesh.conflicts FOR EACH ROW EXECUTE FUNCTION idemesh.redact_copies();
CREATE TRIGGER redact BEFORE INSERT OR UPDATE OF loser, winner ON idemesh.compensations FOR EACH ROW EXECUTE FUNCTION idemesh.redact_copies();
CREATE TRIGGER redact BEFORE INSERT OR UPDATE OF "row" ON idemesh.evidence FOR EACH ROW EXECUTE FUNCTION idemesh.redact_copies();

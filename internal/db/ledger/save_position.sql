-- Fails, on the NULL, if another writer has taken over, or a restore has put the row back.
WITH saved AS (
    UPDATE idemesh.capture SET writer = CASE WHEN (writer, place, seq) = (@writer::uuid, @last_place::bigint, @last_seq::bigint) THEN writer END,
        -- The same if the step has read rows by a mapping that has been replaced since.
        source = CASE WHEN @mapping::text IN ('', (SELECT md5(mapping::text) FROM idemesh.region)) THEN @source::text END,
        shift = @shift::bigint, place = @place::bigint, passed = @passed::bigint,
        clock = @clock::bigint, part = @part::bigint, seq = @seq::bigint, forgotten = @forgotten::bigint
    RETURNING true)
UPDATE idemesh.tables SET (shape, gap, gap_from, gap_until, gap_place, scan, scan_after)
    = (@shape::text, @gap::text, @gap_from::bigint, @gap_until::bigint, @gap_place::bigint, @scan::text, @scan_after::bytea)
FROM saved WHERE id = @table::smallint AND (shape, gap, gap_place, scan, scan_after)
    IS DISTINCT FROM (@shape::text, @gap::text, @gap_place::bigint, @scan::text, @scan_after::bytea)

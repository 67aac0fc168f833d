-- Fails, on the NULL, if another writer has taken over, or a restore has put the row back.
UPDATE idemesh.capture SET writer = CASE WHEN (writer, place, seq) = (@writer::uuid, @last_place::bigint, @last_seq::bigint) THEN writer END,
    -- The same if the step has read rows by a mapping that has been replaced or removed since.
    shift = CASE WHEN @mappings::text[] <@ ARRAY(SELECT concat(id, ' ', md5(mapping::text)) FROM idemesh.tables) THEN @shift::bigint END,
    place = @place::bigint, passed = @passed::bigint, clock = @clock::bigint, part = @part::bigint, seq = @seq::bigint

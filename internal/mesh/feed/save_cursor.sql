UPDATE idemesh.peers SET (own_epoch, own_seq, own_as_of, all_epoch, all_seq, all_as_of, heard, horizon, blind, skew, resync, resync_rows, resyncs, recovery_owed, tables)
    = (@own_epoch::text, @own_seq::bigint, @own_as_of::bigint, @all_epoch::text, @all_seq::bigint, @all_as_of::bigint,
       @heard::bigint, @horizon::bigint, @blind::bigint, @skew::bigint,
       nullif(@resync::text, ''), @resync_rows::bigint, @resyncs::bigint, @recovery_owed::boolean, string_to_array(@tables::text, ',')),
    -- During a resync or a refill, keys of any age may be missing. So they may of a table that the writer has yet to take up.
    caught_up_at = CASE WHEN @resync::text = '' AND NOT @refilling::boolean AND NOT EXISTS (SELECT FROM idemesh.tables WHERE source = '')
                        THEN CASE @caught_up::bigint WHEN 0 THEN caught_up_at
                             -- The clock may have stepped back since it was read.
                             ELSE least('epoch'::timestamptz + @caught_up::bigint * interval '1 microsecond', now() - @ago::bigint * interval '1 microsecond') END END
WHERE region = @region::text

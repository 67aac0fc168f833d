-- An earlier release must not outlive the triggers, as it would go by stamps that are no longer kept.
DO $check$
DECLARE
    sessions text;
BEGIN
    PERFORM pg_stat_clear_snapshot();
    IF EXISTS (SELECT FROM pg_locks JOIN pg_database d ON d.oid = database AND datname = current_database()
               WHERE locktype = 'advisory' AND granted AND objsubid = 1 AND (classid::bigint << 32 | objid::bigint) = x'6964656d65736802'::bigint) THEN
        RAISE 'an agent of an earlier release runs in this region; stop its agents, and the programs that use the Go package, and run the command again';
    END IF;
    -- These may also be a peer's, which compares the tables and then leaves.
    SELECT string_agg(pid::text, ', ') INTO sessions FROM pg_stat_activity
    WHERE datname = current_database() AND pid <> pg_backend_pid()
      AND (application_name IN ('idemesh', 'idemesh/2') OR usename = %s AND application_name = nullif(%s, ''));
    IF sessions IS NOT NULL THEN
        RAISE object_in_use USING MESSAGE =
            'an earlier release is still connected (pid ' || sessions || '); stop this region''s agents, and the programs that use the Go package';
    END IF;
END $check$

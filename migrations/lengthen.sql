
DECLARE
    pages   bigint;
    changed bigint;
    total   bigint;
BEGIN
    -- A row can move to a page that has been passed, so this repeats until nothing is left.
    LOOP
        total := 0;
        SELECT max(pg_relation_size(oid)) / current_setting('block_size')::int INTO pages
        FROM pg_class WHERE oid = %[2]s::regclass OR oid IN (SELECT relid FROM pg_partition_tree(%[2]s));
        -- A few pages to a transaction, so that no write of the application waits for long.
        FOR idemesh_page IN 0..pages BY 32 LOOP
            PERFORM set_config('idemesh.merging', 'on', true), set_config('idemesh.restoring', 'on', true), set_config('lock_timeout', '100ms', true);
            UPDATE %[1]s t SET idemesh_expiry = %[3]s, idemesh_extra = t.idemesh_extra
            WHERE t.ctid >= format('(%%s,0)', idemesh_page)::tid AND t.ctid < format('(%%s,0)', idemesh_page + 32)::tid
              AND t.idemesh_expiry < %[3]s;
            GET DIAGNOSTICS changed = ROW_COUNT;
            total := total + changed;
            COMMIT;
        END LOOP;
        EXIT WHEN total = 0;
    END LOOP;
END

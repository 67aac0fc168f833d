-- The application's triggers on table $1 that fire for merged rows.
SELECT DISTINCT t.tgname FROM pg_trigger t JOIN pg_proc f ON f.oid = t.tgfoid
WHERE (t.tgrelid = $1 OR t.tgrelid IN (SELECT relid FROM pg_partition_tree($1::oid::regclass)))
  AND NOT t.tgisinternal AND t.tgenabled IN ('O', 'A') AND f.pronamespace::regnamespace::text <> 'idemesh'
  AND strpos(pg_get_triggerdef(t.oid) || f.prosrc, 'idemesh.merging') = 0
ORDER BY 1

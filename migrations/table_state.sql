-- How table $1 stands, for the agent's role $2 and the publications $3.
WITH leaves AS (
    SELECT l.oid, l.relpersistence, l.relreplident, i.indkey, i.indexrelid
    FROM pg_class l LEFT JOIN pg_index i ON i.indrelid = l.oid AND i.indisvalid AND i.indimmediate
         AND (l.relreplident = 'd' AND i.indisprimary OR l.relreplident = 'i' AND i.indisreplident)
    WHERE l.oid = $1 OR l.oid IN (SELECT relid FROM pg_partition_tree($1::oid::regclass))),
-- The bits of tgtype are 1 for each row, 2 before and 4 insert.
before_insert AS (
    SELECT tgname FROM pg_trigger WHERE tgrelid IN (SELECT oid FROM leaves) AND tgtype & 7 = 7),
own_before_insert AS (
    SELECT FROM before_insert WHERE tgname !~ '^(00|zz|zzz)_idemesh_')
SELECT pg_has_role(c.relowner, 'USAGE'), c.relowner::regrole::text,
       (SELECT count(*) FILTER (WHERE tgrelid = c.oid) = 3 AND bool_and(tgenabled IN ('O', 'A')) FROM pg_trigger
        WHERE tgrelid IN (SELECT oid FROM leaves) AND starts_with(tgname, 'zz_idemesh_')),
       (SELECT count(*) = 4 FROM pg_publication_rel r JOIN pg_publication p ON p.oid = r.prpubid
        WHERE p.pubviaroot AND r.prattrs IS NULL AND (r.prrelid = c.oid OR r.prrelid IN (SELECT oid FROM pg_class WHERE relnamespace = to_regnamespace('idemesh')))
          AND (p.pubname = ($3::text[])[1] AND p.pubinsert OR p.pubname = ($3::text[])[2] AND p.pubupdate)),
       EXISTS (SELECT FROM leaves WHERE indkey IS NULL AND (relreplident <> 'f' OR c.relkind = 'p' AND oid = c.oid)),
       current_setting('server_version_num')::int >= 180000 AND EXISTS (
           SELECT FROM leaves l JOIN pg_attribute a ON a.attrelid = l.oid AND a.attgenerated <> '' AND NOT a.attisdropped
           WHERE l.relreplident = 'f' OR a.attnum = ANY (l.indkey)),
       ARRAY(SELECT n.oid::regnamespace::text FROM pg_namespace n
             WHERE NOT has_schema_privilege($2::name, n.oid, 'USAGE') AND (n.oid = c.relnamespace OR n.oid IN (
                 SELECT y.typnamespace FROM pg_attribute a JOIN pg_type y ON y.oid = a.atttypid WHERE a.attrelid = c.oid))
             ORDER BY 1),
       coalesce((SELECT min(oid::regclass::text) FROM leaves WHERE relpersistence = 'u'), ''),
       ARRAY(SELECT DISTINCT format('%s.%I', q.relnamespace::regnamespace, q.relname)
             FROM pg_attrdef a JOIN pg_depend d ON d.classid = 'pg_attrdef'::regclass AND d.objid = a.oid
             JOIN pg_class q ON q.oid = d.refobjid AND q.relkind = 'S' WHERE a.adrelid = c.oid),
       coalesce((SELECT min(tgrelid::regclass::text) FROM pg_trigger
                 WHERE tgname = 'zz_idemesh_truncate' AND tgrelid <> c.oid), ''),
       -- A rule on INSERT or UPDATE rules out ON CONFLICT.
       coalesce((SELECT min(quote_ident(rulename)) FROM pg_rewrite WHERE ev_class = c.oid AND ev_type IN ('2', '3') AND ev_enabled <> 'D'), ''),
       coalesce((SELECT format('%s.%I', i.relnamespace::regnamespace, i.relname) FROM leaves l JOIN pg_class i ON i.oid = l.indexrelid WHERE l.oid = c.oid), ''),
       (SELECT count(*) = 2 FROM pg_trigger WHERE tgrelid = c.oid AND tgname IN ('00_idemesh_save', 'zzz_idemesh_restore'))
           AND EXISTS (TABLE own_before_insert) = ('00_idemesh_save' IN (TABLE before_insert)),
       EXISTS (TABLE own_before_insert),
       (SELECT count(*) BETWEEN 1 AND 7 FROM pg_attribute WHERE attrelid = c.oid AND attname ~ '^idemesh_(origin|born|stamp|edit|editor|expiry|floor|flags)$')
FROM pg_class c WHERE c.oid = $1

-- How table $1 stands, for the agent's role $2 and the publication $3, which is known to have the tables $4.
WITH leaves AS (
    SELECT l.oid, l.relpersistence, l.relreplident, i.indkey
    FROM pg_class l LEFT JOIN pg_index i ON i.indrelid = l.oid AND i.indisvalid AND i.indimmediate
         AND (l.relreplident = 'd' AND i.indisprimary OR l.relreplident = 'i' AND i.indisreplident)
    WHERE l.oid = $1 OR l.oid IN (SELECT relid FROM pg_partition_tree($1::oid::regclass)))
SELECT pg_has_role(c.relowner, 'USAGE'), c.relowner::regrole::text,
       (SELECT count(*) = 3 FROM pg_publication_rel r JOIN pg_publication p ON p.oid = r.prpubid
        WHERE p.pubname = $3 AND p.pubinsert AND p.pubupdate AND p.pubdelete AND p.pubviaroot AND r.prattrs IS NULL AND r.prqual IS NULL
          AND (r.prrelid = c.oid OR r.prrelid IN (SELECT oid FROM pg_class WHERE relnamespace = to_regnamespace('idemesh')))),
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
       coalesce((SELECT min(other.oid::regclass::text) FROM pg_publication p JOIN pg_publication_rel r ON r.prpubid = p.oid JOIN pg_class other ON other.oid = r.prrelid
                 WHERE p.pubname IN ($3, 'idemesh_updates') AND other.oid <> ALL ($4::oid[]) AND other.relnamespace IS DISTINCT FROM to_regnamespace('idemesh')), ''),
       -- A rule on INSERT or UPDATE rules out ON CONFLICT.
       coalesce((SELECT min(quote_ident(rulename)) FROM pg_rewrite WHERE ev_class = c.oid AND ev_type IN ('2', '3') AND ev_enabled <> 'D'), '')
FROM pg_class c WHERE c.oid = $1

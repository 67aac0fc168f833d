-- The table named $1, or else $2, once for each of its columns: the fields of Table, and then those of Column.
WITH described AS MATERIALIZED (
    SELECT c.oid, n.nspname, c.relname, c.relkind::text, row_security_active(c.oid), coalesce({signature}, ''),
           ARRAY(SELECT DISTINCT a.attname::text FROM pg_partitioned_table p JOIN pg_attribute a ON a.attrelid = p.partrelid AND a.attnum = ANY (p.partattrs)
                 WHERE c.relkind = 'p' AND c.oid IN (SELECT pg_partition_ancestors(p.partrelid))),
           (SELECT json_agg(json_build_object('Index', x.relname, 'Primary', i.indisprimary, 'Columns', ARRAY(
                       SELECT a.attname::text FROM unnest(i.indkey) WITH ORDINALITY k (attnum, n)
                       JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = k.attnum
                       WHERE k.n <= i.indnkeyatts ORDER BY k.n)) ORDER BY i.indisprimary DESC, x.relname)
            FROM pg_index i JOIN pg_class x ON x.oid = i.indexrelid
            WHERE i.indrelid = c.oid AND i.indisunique AND i.indisvalid AND i.indimmediate AND i.indpred IS NULL AND i.indexprs IS NULL)
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.oid = coalesce(to_regclass($1), to_regclass($2)))
SELECT t.*, a.attname, format_type(CASE WHEN b.limited THEN b.oid ELSE a.atttypid END, -1), format_type(a.atttypid, a.atttypmod),
       CASE WHEN b.typtype = 'e' THEN 'enum' ELSE b.typname END,
       a.attnotnull, a.atthasdef OR a.attidentity <> '', a.attgenerated <> '',
       a.attidentity <> '' OR coalesce(starts_with(pg_get_expr(d.adbin, d.adrelid), 'nextval('), false),
       coalesce(c.collisdeterministic, true)
FROM described t
JOIN pg_attribute a ON a.attrelid = t.oid AND a.attnum > 0 AND NOT a.attisdropped
-- b is the type under all domains. It is limited if any of them gives it a length.
CROSS JOIN LATERAL (
    WITH RECURSIVE under AS (
        SELECT oid, typname, typtype, typbasetype, typtypmod <> -1 AS limited FROM pg_type WHERE oid = a.atttypid
        UNION ALL
        SELECT t.oid, t.typname, t.typtype, t.typbasetype, u.limited OR t.typtypmod <> -1 FROM under u JOIN pg_type t ON t.oid = u.typbasetype)
    SELECT * FROM under WHERE typtype <> 'd') b
LEFT JOIN pg_attrdef d ON d.adrelid = a.attrelid AND d.adnum = a.attnum
LEFT JOIN pg_collation c ON c.oid = a.attcollation

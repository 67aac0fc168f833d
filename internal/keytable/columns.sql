-- The columns of table $1, in the order of Column's fields.
SELECT a.attname, format_type(CASE WHEN b.limited THEN b.oid ELSE a.atttypid END, -1), format_type(a.atttypid, a.atttypmod),
       CASE WHEN b.typtype = 'e' THEN 'enum' ELSE b.typname END, b.oid <> a.atttypid,
       a.attnotnull, a.atthasdef OR a.attidentity <> '', a.attgenerated <> '',
       a.attidentity <> '' OR coalesce(starts_with(pg_get_expr(d.adbin, d.adrelid), 'nextval('), false),
       coalesce(c.collisdeterministic, true)
FROM pg_attribute a
-- b is the type under all domains. It is limited if any of them gives it a length.
CROSS JOIN LATERAL (
    WITH RECURSIVE under AS (
        SELECT oid, typname, typtype, typbasetype, typtypmod <> -1 AS limited FROM pg_type WHERE oid = a.atttypid
        UNION ALL
        SELECT t.oid, t.typname, t.typtype, t.typbasetype, u.limited OR t.typtypmod <> -1 FROM under u JOIN pg_type t ON t.oid = u.typbasetype)
    SELECT * FROM under WHERE typtype <> 'd') b
LEFT JOIN pg_attrdef d ON d.adrelid = a.attrelid AND d.adnum = a.attnum
LEFT JOIN pg_collation c ON c.oid = a.attcollation
WHERE a.attrelid = $1 AND a.attnum > 0 AND NOT a.attisdropped

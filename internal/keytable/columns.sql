-- The columns of table $1, in the order of Column's fields.
SELECT a.attname, format_type(CASE WHEN t.typtypmod = -1 THEN t.oid ELSE b.oid END, -1), format_type(a.atttypid, a.atttypmod),
       CASE WHEN b.typtype = 'e' THEN 'enum' ELSE b.typname END, t.typtype = 'd',
       a.attnotnull, a.atthasdef OR a.attidentity <> '', a.attgenerated <> '',
       a.attidentity <> '' OR coalesce(starts_with(pg_get_expr(d.adbin, d.adrelid), 'nextval('), false),
       coalesce(c.collisdeterministic, true)
FROM pg_attribute a
JOIN pg_type t ON t.oid = a.atttypid
JOIN pg_type b ON b.oid = CASE WHEN t.typtype = 'd' THEN t.typbasetype ELSE t.oid END
LEFT JOIN pg_attrdef d ON d.adrelid = a.attrelid AND d.adnum = a.attnum
LEFT JOIN pg_collation c ON c.oid = a.attcollation
WHERE a.attrelid = $1 AND a.attnum > 0 AND NOT a.attisdropped

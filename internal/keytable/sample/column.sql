-- The enum labels, the checks that list values, the default and the comment of column $2 in table $1.
WITH RECURSIVE col AS (
    SELECT * FROM pg_attribute WHERE attrelid = $1 AND attname = $2
), types AS (
    SELECT atttypid AS oid FROM col
    UNION ALL
    SELECT t.typbasetype FROM types JOIN pg_type t USING (oid) WHERE t.typtype = 'd'
)
SELECT ARRAY(SELECT enumlabel::text FROM pg_enum WHERE enumtypid IN (TABLE types) ORDER BY enumsortorder),
       coalesce((SELECT string_agg(pg_get_constraintdef(k.oid), ' ') FROM pg_constraint k
                 WHERE k.contype = 'c' AND (k.conrelid = a.attrelid AND k.conkey = ARRAY[a.attnum] OR k.contypid IN (TABLE types))
                   AND pg_get_constraintdef(k.oid) LIKE '% = %'), ''),
       coalesce((SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE adrelid = a.attrelid AND adnum = a.attnum), ''),
       coalesce(col_description(a.attrelid, a.attnum), '')
FROM col a

-- What capture must know of the table $1, with the publication $2, the key $3 and the id $4, as the fields of catalog. It waits for no lock.
WITH RECURSIVE tree (oid) AS (
    SELECT $1::oid UNION ALL SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = tree.oid
), identity AS (
    SELECT ARRAY(
        SELECT a.attname::text FROM pg_attribute a
        WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped AND (c.relreplident = 'f' OR EXISTS (
            SELECT FROM pg_index i
            WHERE i.indrelid = c.oid AND i.indimmediate AND a.attnum = ANY (i.indkey[0:i.indnkeyatts - 1])
              AND CASE c.relreplident WHEN 'd' THEN i.indisprimary WHEN 'i' THEN i.indisreplident END))
        ORDER BY a.attname COLLATE "C") AS columns
    FROM pg_class c WHERE c.oid = $1::oid
)
SELECT
    -- Any change of the publication gives another name, even if it is undone, since the WAL in between may lack rows.
    -- So does any change of a surrogate id's columns, since the ids in the WAL may then not be the ledger's.
    -- So does a restore into the same tables, which alone writes the first migration's row again: its inserts are no runs.
    (SELECT CASE WHEN count(*) = 3 THEN concat_ws(' ', (SELECT system_identifier FROM pg_control_system()), string_agg(concat(p.xmin, '.', r.oid), ' ' ORDER BY r.oid),
        (SELECT xmin FROM idemesh.migrations WHERE version = 1),
        (SELECT string_agg(concat(attnum, ':', a.xmin), ',' ORDER BY attnum) FROM pg_attribute a, identity
         WHERE attrelid = $1::oid AND attname = ANY (columns) AND NOT columns @> $3::text[])) ELSE '' END
     FROM pg_publication p JOIN pg_publication_rel r ON r.prpubid = p.oid
     WHERE p.pubname = $2 AND p.pubinsert AND p.pubupdate AND p.pubdelete AND p.pubviaroot AND r.prattrs IS NULL AND r.prqual IS NULL
       AND r.prrelid IN ($1::oid, to_regclass('idemesh.marks'), to_regclass('idemesh.requests'))),
    md5(concat_ws(' ', (SELECT mapping::text FROM idemesh.tables WHERE id = $4),
        -- A table that is renamed stays in the publication, while the application goes on with another.
        (pg_identify_object('pg_class'::regclass, $1::oid, 0)).identity,
        -- A partition is not published while it is detached.
        (SELECT string_agg(xmin::text, ' ' ORDER BY inhrelid) FROM pg_inherits WHERE inhparent = ANY (ARRAY(TABLE tree))),
        (SELECT string_agg(concat(oid, '.', relfilenode), ' ' ORDER BY oid) FROM pg_class WHERE oid = ANY (ARRAY(TABLE tree))),
        (SELECT string_agg(concat(attname, ':', atttypid), ',' ORDER BY attnum) FROM pg_attribute WHERE attrelid = $1::oid AND attnum > 0 AND NOT attisdropped),
        (SELECT columns FROM identity))),
    coalesce((SELECT columns FROM identity), '{}')

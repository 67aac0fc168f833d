-- Names the setup through which writes to table $1 reach the stream, as 'PUBLICATIONS;TRIGGERS', or is 'incomplete'.
-- Any change to either gives another name, even if it is undone, since the log in between may lack rows.
-- TRIGGERS is empty while they are the first release's, which an upgrade replaces without missing a write.
WITH RECURSIVE tree (oid) AS (
    -- Unlike pg_partition_tree, this waits for no lock.
    SELECT $1::oid UNION ALL SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = tree.oid),
triggers AS (
    SELECT bool_and(tgenabled IN ('O', 'A')) AND count(*) FILTER (WHERE tgrelid = $1::oid) = 2 AS whole,
           CASE WHEN EXISTS (SELECT FROM pg_trigger WHERE tgrelid = $1::oid AND tgname = 'zzz_idemesh_restore')
                THEN md5(string_agg(xmin::text, ' ' ORDER BY oid)) END AS name
    FROM pg_trigger WHERE tgrelid = ANY (ARRAY(TABLE tree)) AND tgname IN ('zz_idemesh_insert', 'zz_idemesh_change')),
publications AS (
    SELECT count(*) = 4 AS whole, string_agg(concat(p.xmin, '.', r.oid), ' ' ORDER BY r.oid) AS name
    FROM pg_publication p JOIN pg_publication_rel r ON r.prpubid = p.oid
    WHERE p.pubviaroot AND r.prattrs IS NULL AND (
        p.pubname = 'idemesh_inserts' AND p.pubinsert AND r.prrelid IN ($1::oid, 'idemesh.executions'::regclass) OR
        p.pubname = 'idemesh_updates' AND p.pubupdate AND r.prrelid IN ($1::oid, 'idemesh.markers'::regclass)))
SELECT CASE WHEN p.whole AND t.whole THEN concat(p.name, ';', t.name) ELSE 'incomplete' END
FROM publications p, triggers t

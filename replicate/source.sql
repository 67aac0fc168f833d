-- Names the setup through which writes to table $1 reach the stream, or is 'incomplete'. Any change to a
-- publication gives another name, even if it is undone, since the log in between may lack rows.
SELECT CASE WHEN count(*) = 4 AND (SELECT bool_and(tgenabled <> 'D') AND count(*) = 2 FROM pg_trigger
                                   WHERE tgrelid = $1::oid AND tgname IN ('zz_idemesh_insert', 'zz_idemesh_change'))
            THEN string_agg(concat(p.xmin, '.', r.oid), ' ' ORDER BY r.oid) ELSE 'incomplete' END
FROM pg_publication p JOIN pg_publication_rel r ON r.prpubid = p.oid
WHERE p.pubviaroot AND r.prattrs IS NULL AND (
    p.pubname = 'idemesh_inserts' AND p.pubinsert AND r.prrelid IN ($1::oid, 'idemesh.executions'::regclass) OR
    p.pubname = 'idemesh_updates' AND p.pubupdate AND r.prrelid IN ($1::oid, 'idemesh.markers'::regclass))

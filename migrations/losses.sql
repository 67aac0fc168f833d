-- What would be lost with the schema: open items, undecided keys, and the user's objects.
SELECT (SELECT count(*) FROM idemesh.compensations WHERE state IN ('queued', 'held', 'dead') OR overturned),
       (SELECT count(*) FROM idemesh.ledger WHERE waits IS NOT NULL AND (expiry IS NOT NULL OR stuck_since IS NOT NULL)),
       ARRAY(SELECT DISTINCT pg_describe_object(d.classid, d.objid, 0) FROM pg_depend d
             LEFT JOIN pg_rewrite w ON d.classid = 'pg_rewrite'::regclass AND w.oid = d.objid
             LEFT JOIN pg_constraint k ON d.classid = 'pg_constraint'::regclass AND k.oid = d.objid
             JOIN pg_class theirs ON theirs.oid IN (w.ev_class, k.conrelid) AND theirs.relnamespace <> 'idemesh'::regnamespace
             WHERE (pg_identify_object(d.refclassid, d.refobjid, 0)).schema = 'idemesh')

-- Any role can read all of pg_locks, but not other roles' queries. A wait for
-- a row shows as one for its writer's transaction; it counts if both sides
-- write the table, and no tuple lock shows that the row is another table's.
WITH RECURSIVE tree (relation) AS (
    SELECT prrelid FROM pg_publication p JOIN pg_publication_rel ON prpubid = p.oid JOIN pg_class c ON c.oid = prrelid
    WHERE pubname = $1 AND relnamespace IS DISTINCT FROM to_regnamespace('idemesh')
    UNION SELECT inhrelid FROM pg_inherits, tree WHERE inhparent = relation),
locks AS MATERIALIZED (
    SELECT *, relation IN (SELECT relation FROM tree) AND database = (SELECT oid FROM pg_database WHERE datname = current_database()) AS ours
    FROM pg_locks),
writers AS (SELECT virtualtransaction FROM locks WHERE ours AND granted AND mode <> 'AccessShareLock')
SELECT greatest(0, date_part('epoch', clock_timestamp() - min(waitstart))) FROM locks
WHERE NOT granted AND (ours OR locktype IN ('transactionid', 'spectoken')
    AND virtualtransaction IN (SELECT * FROM writers)
    AND virtualtransaction NOT IN (SELECT virtualtransaction FROM locks WHERE locktype = 'tuple' AND NOT ours)
    AND transactionid IN (SELECT transactionid FROM locks WHERE granted AND virtualtransaction IN (SELECT * FROM writers)))

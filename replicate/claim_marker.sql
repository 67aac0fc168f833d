-- Takes the marker of region $1 for database instance $2 and process $3, unless it has a rival:
-- another process that wrote it in the last $5 microseconds, and either holds slot $4 or fills another database.
WITH claimed AS (
    INSERT INTO idemesh.markers AS m VALUES ($1, $2, 0, $3, 0, 0, 0, 0)
    ON CONFLICT (reader) DO UPDATE SET instance = $2, process = $3,
        acknowledged = CASE WHEN m.instance = $2 THEN m.acknowledged ELSE 0 END
    WHERE m.process = $3 OR abs((date_part('epoch', clock_timestamp()) * 1000000)::bigint - m.written) > $5
       OR m.instance = $2 AND NOT EXISTS (SELECT FROM pg_replication_slots WHERE slot_name = $4 AND active)
    RETURNING seq, acknowledged)
SELECT count(*) > 0, coalesce(max(seq), 0), coalesce(max(acknowledged), 0) FROM claimed

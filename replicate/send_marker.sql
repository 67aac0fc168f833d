-- Writes the marker of region $3, if process $4 still holds it, it has not gone back behind number $5, and the source is still $2.
UPDATE idemesh.markers SET seq = seq + 1, sent = $6, acknowledged = $7,
    written = (date_part('epoch', clock_timestamp()) * 1000000)::bigint,
    oldest_xid = pg_snapshot_xmin(pg_current_snapshot())::text::bigint
WHERE reader = $3 AND process = $4 AND seq >= $5 AND $2 = ({source})
RETURNING seq, written, oldest_xid, pg_current_xact_id()::text::bigint, current_setting('synchronous_standby_names')

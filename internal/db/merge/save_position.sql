-- Arguments are all text. now() is when the transaction began, before the
-- marker's age was taken, so caught_up_at errs early. If $18, it returns whether any key waits for a revisit.
UPDATE idemesh.peers SET
    lineage = $3::text, lsn = $4::text::pg_lsn, applied_xid = $5::text::bigint, marker_seq = $6::text::bigint, heard = $7::text::bigint,
    resync = nullif($8::text, ''), resync_after = nullif($9::text::text[], '{""}'), resync_rows = $10::text::bigint, resyncs = $11::text::bigint,
    skip_to = $17::text::pg_lsn,
    -- While a resync is owed, keys of any age may be missing.
    caught_up_at = CASE WHEN $8::text = '' THEN coalesce(now() - nullif($12::text, '')::interval, caught_up_at) END
WHERE region = $1::text AND (SELECT truncations FROM idemesh.region) = $2::text::bigint
  AND lsn = $13::text::pg_lsn AND marker_seq = $14::text::bigint
  AND EXISTS (SELECT FROM pg_class WHERE oid = $15::text::oid) AND tableoid = $16::text::oid
RETURNING CASE WHEN $18::text::boolean THEN (SELECT max(due) IS NOT NULL FROM idemesh.revisits WHERE due IS NOT NULL) END

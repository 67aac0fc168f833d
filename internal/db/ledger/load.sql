-- The stored entries of some keys, in their order. Past @bytes, and the first @least keys, entry is NULL.
-- OFFSET 0 fixes the plan: one index probe for each key.
SELECT k.n, l.seq, coalesce(l.waits, ''), coalesce(l.due, 0), coalesce(l.forget, 0), coalesce(l.row_id, 0), coalesce(l.next_row_id, 0),
       coalesce(l.stuck_since, 0), coalesce(l.refusal, ''),
       CASE WHEN k.n <= @least::int OR sum(octet_length(l.entry)) OVER (ORDER BY k.n) <= @bytes::bigint THEN l.entry END
FROM unnest(@tables::smallint[], @hashes::uuid[]) WITH ORDINALITY k (table_id, hash, n),
     LATERAL (SELECT * FROM idemesh.ledger WHERE table_id = k.table_id AND key_hash = k.hash OFFSET 0) l
ORDER BY k.n

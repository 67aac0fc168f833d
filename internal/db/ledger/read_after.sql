-- The entries and retired versions after @seq, in order, under one snapshot. Past @bytes, and the first, entry is NULL.
SELECT seq, key, CASE WHEN sum(size) OVER (ORDER BY seq) - size < @bytes::bigint THEN entry END, (SELECT c.seq FROM idemesh.capture c) AS as_of
FROM (
    (SELECT seq, key, entry, octet_length(entry) AS size FROM idemesh.ledger WHERE seq > @seq::bigint ORDER BY seq LIMIT @count::int)
    UNION ALL
    (SELECT seq, (SELECT l.key FROM idemesh.ledger l WHERE (l.table_id, l.key_hash) = (r.table_id, r.key_hash)), entry, octet_length(entry)
     FROM idemesh.retired r WHERE seq > @seq::bigint ORDER BY seq LIMIT @count::int)
    ORDER BY seq LIMIT @count::int
) page
ORDER BY seq

-- A page of the conflicts that region $1 lost, after the place ($2, $3) and until $4.
-- It returns them as JSON, without the winners' rows if $5, and the last one's place.
SELECT jsonb_agg(CASE WHEN $5 THEN to_jsonb(page) #- '{winner,row}' ELSE to_jsonb(page) END)::text,
       max(detected_at), (array_agg(seq ORDER BY detected_at DESC, seq DESC))[1]
FROM (SELECT id, seq, kind, rule, key, key_parts, loser, winner, detected_at FROM idemesh.conflicts
      WHERE (detected_at, seq) > ($2, $3) AND detected_at <= $4 AND kind IN ('duplicate', 'payload_mismatch') AND loser ->> 'region' = $1
      ORDER BY detected_at, seq LIMIT 20) page
HAVING count(*) > 0

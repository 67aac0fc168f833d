-- Does for conflicts what itemstate/purge.sql does for items. A conflict stays as long as its item.
WITH batch AS (
    SELECT detected_at AS at, seq FROM idemesh.conflicts
    WHERE detected_at < now() - $1::interval AND (detected_at, seq) > ($2, $3) ORDER BY detected_at, seq LIMIT $4
), removed AS (
    DELETE FROM idemesh.conflicts c WHERE seq = ANY (ARRAY(SELECT seq FROM batch))
      AND NOT EXISTS (SELECT FROM idemesh.compensations owed WHERE owed.id = c.id OFFSET 0)
      AND NOT idemesh.contested(c.key_parts))
SELECT at, seq FROM batch ORDER BY at DESC, seq DESC LIMIT 1

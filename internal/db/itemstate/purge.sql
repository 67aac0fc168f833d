-- Looks at $4 items that finished more than $1 ago, after the place ($2, $3), and returns the last one's place.
-- It keeps those whose executions are kept, as a merge would record them again.
WITH batch AS (
    SELECT state_since AS at, seq FROM idemesh.compensations
    WHERE state IN ('done', 'dismissed') AND state_since < now() - $1::interval AND (state_since, seq) > ($2, $3) ORDER BY state_since, seq LIMIT $4
), removed AS (
    DELETE FROM idemesh.compensations c
    WHERE seq = ANY (ARRAY(SELECT seq FROM batch)) AND state IN ('done', 'dismissed') AND NOT overturned AND keep_until < (SELECT idemesh.horizon())
      AND NOT idemesh.contested(c.key_parts)
    RETURNING id
), evidence AS (DELETE FROM idemesh.evidence WHERE compensation_id = ANY (ARRAY(SELECT id FROM removed)))
SELECT at, seq FROM batch ORDER BY at DESC, seq DESC LIMIT 1

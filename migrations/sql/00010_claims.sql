-- The trigger keeps two numbers in sequences, where reading or writing them makes no transaction wait or fail.

-- In a table without a state: 1 once a row was filled in after its insert, or 2 once one was released.
CREATE SEQUENCE idemesh.claims_seen;

-- The id of the last transaction that took an unexpired result out of the table.
CREATE SEQUENCE idemesh.last_deletion;

-- Tells inserts whose snapshot predates this transaction that a result has left the table.
-- A newer transaction's id stays, unless it is so far ahead that it was restored from another cluster.
CREATE FUNCTION idemesh.note_deletion() RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT setval('idemesh.last_deletion', own) FROM (SELECT pg_current_xact_id()::text::bigint) ids (own)
    WHERE coalesce(pg_sequence_last_value('idemesh.last_deletion'), 0) NOT BETWEEN own AND own + 100000;
$$;

-- What an earlier mapping took for a result may have been a claim.
CREATE FUNCTION idemesh.hold_for_new_mapping() RETURNS void
BEGIN ATOMIC
    UPDATE idemesh.compensations SET state = 'held', reason = 'mapping_changed', judged_at = clock_timestamp()
    WHERE reason = 'plain' AND state IN ('queued', 'dead');
END;

-- Sets claims_seen, and has the queued items judged again. Setting it survives a rollback and
-- the rest does not, so an agent repeats this once it sees the value in a peer.
CREATE FUNCTION idemesh.note_claims(seen integer) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT setval('idemesh.claims_seen', coalesce(pg_sequence_last_value('idemesh.claims_seen'), seen));
    INSERT INTO idemesh.revisits (key_parts, due) SELECT key_parts, 0 FROM idemesh.compensations WHERE state = 'queued';
$$;

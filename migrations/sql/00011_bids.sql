ALTER TABLE idemesh.quorum_grants
    -- The key's parts in UTF-8, joined by NUL, so that a region that has lost a row can still name its key.
    -- NULL in a grant that came from or through the first release.
    ADD COLUMN key_text    bytea,
    -- For this region's own bids only: a protocol.Record.
    ADD COLUMN step        text,
    ADD COLUMN incarnation bigint,
    -- When the bid claimed its row, where idemesh keeps the table.
    ADD COLUMN claimed_at  timestamptz;

-- Executions sort by age. The highest round marks a grant that has ended.
CREATE INDEX quorum_grants_by_step ON idemesh.quorum_grants (step, execution) WHERE step IS NOT NULL AND round < 2147483647;

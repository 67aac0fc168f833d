-- This region's votes on quorum routes. None of it is replicated.

CREATE TABLE idemesh.quorum_seat (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    -- The terms on which the region votes: a protocol.Standing.
    standing jsonb NOT NULL DEFAULT '{}',
    -- The database history and the run of the server for which standing holds.
    -- The region casts no vote while it finds itself on another.
    lineage  text  NOT NULL DEFAULT '',
    server   text  NOT NULL DEFAULT ''
);
INSERT INTO idemesh.quorum_seat DEFAULT VALUES;

-- Each region counts up and tells its peers. One whose peers remember a higher
-- number than it does has gone back in time.
CREATE TABLE idemesh.quorum_beats (
    region text PRIMARY KEY,
    beat   bigint NOT NULL
) WITH (fillfactor = 10);

CREATE TABLE idemesh.quorum_grants (
    -- A digest of the key's columns.
    key       text COLLATE "C" NOT NULL,
    execution text COLLATE "C" NOT NULL,
    region    text    NOT NULL,
    round     integer NOT NULL,
    freed     boolean NOT NULL,
    -- Microseconds since 1970.
    expires   bigint  NOT NULL,
    PRIMARY KEY (key, execution)
);
CREATE INDEX quorum_grants_by_expiry ON idemesh.quorum_grants (expires);

-- Grants that were freed here, and the peers that have yet to confirm it.
CREATE TABLE idemesh.quorum_unsent (
    peer      text NOT NULL,
    key       text COLLATE "C" NOT NULL,
    execution text COLLATE "C" NOT NULL,
    PRIMARY KEY (peer, key, execution),
    FOREIGN KEY (key, execution) REFERENCES idemesh.quorum_grants ON DELETE CASCADE
);
CREATE INDEX quorum_unsent_by_grant ON idemesh.quorum_unsent (key, execution);

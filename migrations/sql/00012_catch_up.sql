ALTER TABLE idemesh.peers
    -- Where a catch-up that is under way moves the slot. lsn follows once the table has been read.
    ADD COLUMN skip_to pg_lsn NOT NULL DEFAULT '0/0';

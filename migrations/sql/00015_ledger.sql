-- Times are microseconds since 1970, by this database's clock. A place is a position in
-- the WAL plus capture.shift. Only the process named in capture.writer writes the ledger.

-- How far capture has read. It commits with the entries, so it is never ahead of them or behind.
CREATE TABLE idemesh.capture (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    -- Each writer sets new values when it starts. A commit that finds another writer fails.
    writer   uuid   NOT NULL DEFAULT gen_random_uuid(),
    started  timestamptz NOT NULL DEFAULT clock_timestamp(),
    -- Keeps places rising when the WAL begins again in another cluster.
    shift    bigint NOT NULL DEFAULT 0,
    -- As in crdt.Progress. The slot is never confirmed past place.
    place    bigint NOT NULL DEFAULT 0,
    passed   bigint NOT NULL DEFAULT 0,
    clock    bigint NOT NULL DEFAULT 0,
    -- How many changes of the next transaction are captured, if it is too large for one commit.
    part     bigint NOT NULL DEFAULT 0,
    -- The highest seq given out.
    seq      bigint NOT NULL DEFAULT 0,
    -- idemesh.lineage() when the last writer started, or empty.
    lineage  text   NOT NULL DEFAULT ''
) WITH (fillfactor = 10);
INSERT INTO idemesh.capture DEFAULT VALUES;

-- This table is published. A transaction that updates it is idemesh's own, and the new value is its place.
CREATE TABLE idemesh.marks (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    mark     bigint NOT NULL DEFAULT 0
) WITH (fillfactor = 10);
INSERT INTO idemesh.marks DEFAULT VALUES;

-- The application's tables.
CREATE TABLE idemesh.tables (
    id         smallint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    label      text   NOT NULL UNIQUE,
    -- As in keytable.Identity.
    mapping    jsonb  NOT NULL,
    created    boolean NOT NULL,
    adopted    bigint NOT NULL,
    -- When the last result that the ledger has let go of, or never had, can have made its effect. An older effect may have had a row.
    forgotten  bigint NOT NULL DEFAULT (date_part('epoch', now()) * 1000000)::bigint,
    -- The cluster and the publication that the slot reads it through, and any surrogate id. Empty until a writer has taken it up.
    source     text   NOT NULL DEFAULT '',
    -- The table's name, mapping, files, partitions, columns and replica identity when the last scan began. Any change starts another.
    shape      text   NOT NULL DEFAULT '',
    -- As in crdt.Gap. The scan that ends closes it.
    gap        text   NOT NULL DEFAULT 'closed' CHECK (gap IN ('closed', 'adoption', 'lost_slot')),
    gap_from   bigint NOT NULL DEFAULT 0,
    gap_until  bigint NOT NULL DEFAULT 0,
    gap_place  bigint NOT NULL DEFAULT 0,
    -- A scan waits for earlier transactions, goes through the ledger's entries, and then through the table's rows.
    scan       text   NOT NULL DEFAULT 'done' CHECK (scan IN ('waiting', 'entries', 'rows', 'done')),
    -- The last key that this stage has compared, or NULL at its start.
    scan_after bytea,
    -- The columns' names by their numbers when they were last noted, and the table that they were of. A dump renumbers them.
    columns    jsonb  NOT NULL DEFAULT '{}',
    columns_of text   NOT NULL DEFAULT '',
    -- As keytable.Renames, up to then.
    renames    jsonb  NOT NULL DEFAULT '{}'
) WITH (fillfactor = 10);

-- The tables that were removed. Their items stay, and the next writer deletes their entries.
CREATE TABLE idemesh.removed_tables (
    id      smallint PRIMARY KEY,
    label   text  NOT NULL,
    mapping jsonb NOT NULL
);

-- One row for each key: a crdt.Entry.
CREATE TABLE idemesh.ledger (
    -- Half of the key's SHA-256. The key itself may be too long for an index.
    key_hash    uuid     NOT NULL,
    -- Rises whenever the entry gains a version.
    seq         bigint   NOT NULL,
    -- When to look at the key again, by capture's clock. NULL exactly if waits is.
    due         bigint,
    -- The horizon past which a merge forgets some of the entry.
    forget      bigint,
    -- When the execution that the table shows expires, or NULL if it shows none.
    expiry      bigint,
    -- Since when the table has not taken the key's row, or NULL.
    stuck_since bigint,
    -- Hashes of the row's replica identity, where that lacks a part of the key: where capture has
    -- read to, and after the merges since if that is another. A delete names nothing else.
    row_id      bigint,
    next_row_id bigint,
    table_id    smallint NOT NULL,
    -- For the end of the transaction that deleted its row, for a look at the table, or for a merge.
    waits       text CHECK (waits IN ('commit', 'look', 'merge')),
    -- Why the key is set aside, or NULL.
    refusal     text,
    key         bytea    NOT NULL,
    entry       bytea    NOT NULL,
    PRIMARY KEY (table_id, key_hash)
);
CREATE INDEX ledger_seq ON idemesh.ledger (seq);
CREATE INDEX ledger_due ON idemesh.ledger (table_id, waits, due) WHERE waits IS NOT NULL;
CREATE INDEX ledger_forget ON idemesh.ledger (table_id, forget) WHERE forget IS NOT NULL;
CREATE INDEX ledger_set_aside ON idemesh.ledger (stuck_since) WHERE refusal IS NOT NULL;
CREATE INDEX ledger_row_id ON idemesh.ledger (row_id) WHERE row_id IS NOT NULL;
CREATE INDEX ledger_next_row_id ON idemesh.ledger (next_row_id) WHERE next_row_id IS NOT NULL;

-- The versions that an entry's crdt.Past sums up. They go when that does.
CREATE TABLE idemesh.retired (
    table_id smallint NOT NULL,
    key_hash uuid     NOT NULL,
    edit     bigint   NOT NULL,
    seq      bigint   NOT NULL,
    -- An entry that holds just this version.
    entry    bytea    NOT NULL,
    PRIMARY KEY (table_id, key_hash, edit, seq)
);
CREATE INDEX retired_seq ON idemesh.retired (seq);

-- The writers before the present one. A peer's position that is in none of them belongs to a history that was lost.
CREATE TABLE idemesh.epochs (
    writer   uuid   PRIMARY KEY,
    last_seq bigint NOT NULL
);

-- What other processes ask of the writer. This table is published, so that capture meets each request
-- behind the writes that came before it. The writer deletes a request once it has served it.
CREATE TABLE idemesh.requests (
    id       bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    place    bigint   NOT NULL,
    key_hash uuid     NOT NULL,
    -- The request is void unless the key's entry still has this seq.
    if_seq   bigint,
    kind     text     NOT NULL,
    reason   text     NOT NULL,
    -- The token of the enforced claim that the request is about, and any answer that it gave late.
    token    text     NOT NULL DEFAULT '',
    answer   bytea,
    key      bytea    NOT NULL,
    versions bytea    NOT NULL
);
CREATE INDEX requests_by_key ON idemesh.requests (key_hash);

-- The regions that read this one's feed, as their last marker left them.
CREATE TABLE idemesh.readers (
    region       text PRIMARY KEY,
    -- The reader's idemesh.lineage(), or empty.
    lineage      text   NOT NULL,
    asked        bigint NOT NULL,
    -- The reader had durably merged all that was committed here up to this time.
    acknowledged bigint NOT NULL
) WITH (fillfactor = 10);

-- A peer's row is written after the merges that it accounts for, so it is never ahead of them.
ALTER TABLE idemesh.peers
    -- The peer's own versions are here up to the first position, and all that it holds up to the second.
    ADD COLUMN own_epoch text    NOT NULL DEFAULT '',
    ADD COLUMN own_seq   bigint  NOT NULL DEFAULT 0,
    ADD COLUMN all_epoch text    NOT NULL DEFAULT '',
    ADD COLUMN all_seq   bigint  NOT NULL DEFAULT 0,
    -- For a position amid the pages of a catch-up, how far the peer's ledger had come. Otherwise 0.
    ADD COLUMN own_as_of bigint  NOT NULL DEFAULT 0,
    ADD COLUMN all_as_of bigint  NOT NULL DEFAULT 0,
    -- The peer's idemesh.own_horizon().
    ADD COLUMN horizon   bigint  NOT NULL DEFAULT 0,
    -- The last time before that at which a write there can have left no record.
    ADD COLUMN blind     bigint  NOT NULL DEFAULT 0,
    -- The labels of the tables that it had at that horizon.
    ADD COLUMN tables    text[]  NOT NULL DEFAULT '{default}',
    -- By how much its clock is known to differ from this one.
    ADD COLUMN skew      bigint  NOT NULL DEFAULT 0,
    -- This database has lost a part of its history, and has yet to ask the peer what it owed there.
    ADD COLUMN recovery_owed boolean NOT NULL DEFAULT false;

-- A history of this database that has since been lost may have judged and sent items until this time.
ALTER TABLE idemesh.region ADD COLUMN lost_until bigint NOT NULL DEFAULT 0;

-- Survives a restart or a crash, but not a promotion, a point-in-time recovery or a restore from a dump.
CREATE FUNCTION idemesh.lineage() RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN concat_ws('/', (SELECT system_identifier FROM pg_control_system()), left(pg_walfile_name(pg_current_wal_lsn()), 8),
                     'idemesh.capture'::text::regclass::oid);
END $$;

-- ledger.key_hash for the key_parts of an item.
CREATE FUNCTION idemesh.key_hash(parts text[]) RETURNS uuid
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    charset name := CASE getdatabaseencoding() WHEN 'SQL_ASCII' THEN 'SQL_ASCII' ELSE 'UTF8' END;
    joined  bytea := convert_to(parts[1], charset);
BEGIN
    FOR i IN 2..cardinality(parts) LOOP
        joined := joined || decode('00', 'hex') || convert_to(parts[i], charset);
    END LOOP;
    RETURN left(encode(sha256(joined), 'hex'), 32)::uuid;
END $$;

-- The last three columns of idemesh.tables, as they would be if a table's columns were noted now.
CREATE FUNCTION idemesh.columns_now(of_label text, relation oid, OUT columns jsonb, OUT columns_of text, OUT renames jsonb)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    columns_of := concat((SELECT system_identifier FROM pg_control_system()), '/', relation);
    SELECT jsonb_object_agg(attnum, attname) INTO columns FROM pg_attribute WHERE attrelid = relation AND attnum > 0 AND NOT attisdropped;
    SELECT t.renames || coalesce((
        SELECT jsonb_object_agg(was, columns_now.columns -> number) FROM jsonb_each_text(t.columns) noted (number, was)
        WHERE t.columns_of = columns_now.columns_of AND was <> columns_now.columns ->> number), '{}')
    INTO renames FROM idemesh.tables t WHERE t.label = of_label;
END $$;

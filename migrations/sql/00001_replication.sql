-- Times of type bigint are microseconds since 1970. key_parts is the text of
-- the key columns, in the mapping's order.

CREATE TABLE idemesh.region (
    only_row      boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    name          text    NOT NULL,
    -- Tells apart two databases that claim one name.
    instance      uuid    NOT NULL DEFAULT gen_random_uuid(),
    format        integer NOT NULL,
    -- The mapping that the trigger was generated from, with defaults resolved.
    mapping       jsonb   NOT NULL,
    table_created boolean NOT NULL,
    -- The zone of zoneless times in rows from before adoption.
    time_zone     text    NOT NULL,
    adopted       bigint  NOT NULL,
    truncations   bigint  NOT NULL DEFAULT 0,
    -- The table's columns when idemesh_extra was last searched for values that now have one.
    columns_seen  text
);

-- How far this region has applied each peer's changes.
CREATE TABLE idemesh.peers (
    region       text PRIMARY KEY,
    -- The two database histories that lsn belongs to. NULL before the first copy.
    lineage      text,
    lsn          pg_lsn      NOT NULL DEFAULT '0/0',
    -- Every transaction of the peer below this id has been applied.
    applied_xid  bigint      NOT NULL DEFAULT 0,
    marker_seq   bigint      NOT NULL DEFAULT 0,
    -- The peer's clock at the newest applied marker.
    heard        bigint      NOT NULL DEFAULT 0,
    -- This database's clock when that marker was sent: all that the peer had
    -- committed by then is here.
    caught_up_at timestamptz,
    -- Why a resync is owed, or NULL; and the last key that it has merged.
    resync       text,
    resync_after text[],
    resync_rows  bigint      NOT NULL DEFAULT 0,
    resyncs      bigint      NOT NULL DEFAULT 0
) WITH (fillfactor = 10);

-- Each peer's agent writes its row here and waits to see it in the stream.
CREATE TABLE idemesh.markers (
    reader      text PRIMARY KEY,
    instance    uuid   NOT NULL,
    seq         bigint NOT NULL,
    -- The reader's process and monotonic clock; they mean nothing to others.
    process     bigint NOT NULL,
    sent        bigint NOT NULL,
    written     bigint NOT NULL,
    oldest_xid  bigint NOT NULL,
    -- `written` of the newest marker that the reader has durably applied.
    acknowledged bigint NOT NULL
) WITH (fillfactor = 10);

-- Versions of executions that the application's table does not show. The
-- trigger only appends, so it never waits for a merge; merges compact.
CREATE TABLE idemesh.executions (
    id        bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    key_parts text[]   NOT NULL,
    origin    text     NOT NULL,
    born      bigint   NOT NULL,
    stamp     bigint   NOT NULL,
    edit      bigint   NOT NULL,
    editor    text     NOT NULL,
    expiry    bigint   NOT NULL,
    floor     bigint   NOT NULL,
    flags     smallint NOT NULL,
    -- The row as a record literal, and the names of its fields.
    columns   text[]   NOT NULL,
    image     text     NOT NULL
);
CREATE INDEX executions_by_key ON idemesh.executions USING hash (key_parts);

-- Keys to merge again: after a local write, at the end of a lease, to retry a
-- row that could not be stored, or to forget what has expired.
CREATE TABLE idemesh.revisits (
    id        bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    key_parts text[] NOT NULL,
    -- A time on the clock, or 0 after a local write.
    due       bigint,
    -- A time that the horizon must pass.
    forget    bigint,
    -- Transactions that began before this time may write the key without seeing its hidden versions.
    blind     bigint NOT NULL DEFAULT 0,
    -- Why, and since when, the key is set aside.
    error     text,
    since     bigint NOT NULL DEFAULT 0
);
CREATE INDEX revisits_by_key ON idemesh.revisits USING hash (key_parts);
CREATE INDEX revisits_due ON idemesh.revisits (due) WHERE due IS NOT NULL;
CREATE INDEX revisits_forget ON idemesh.revisits (forget) WHERE forget IS NOT NULL;
CREATE INDEX revisits_set_aside ON idemesh.revisits (since) WHERE error IS NOT NULL;

-- key is {column: value}; loser and winner are {"region": ..., "row": {...}}.
CREATE TABLE idemesh.conflicts (
    id          text PRIMARY KEY,
    seq         bigint GENERATED ALWAYS AS IDENTITY UNIQUE,
    -- duplicate, payload_mismatch, same_effect, copies_differ or refused_update
    kind        text        NOT NULL,
    -- What decided: later_completion, region_order, completed_wins,
    -- last_writer_copy, content_order or completed_is_final
    rule        text        NOT NULL,
    key         jsonb       NOT NULL,
    key_parts   text[]      NOT NULL,
    loser       jsonb       NOT NULL,
    winner      jsonb       NOT NULL,
    detected_at timestamptz NOT NULL DEFAULT clock_timestamp()
);

CREATE TABLE idemesh.compensations (
    id            text PRIMARY KEY,
    seq           bigint GENERATED ALWAYS AS IDENTITY UNIQUE,
    kind          text        NOT NULL CHECK (kind IN ('duplicate', 'payload_mismatch', 'in_doubt')),
    state         text        NOT NULL CHECK (state IN ('queued', 'held', 'done', 'dead', 'dismissed')),
    reason        text        NOT NULL,
    key           jsonb       NOT NULL,
    key_parts     text[]      NOT NULL,
    loser         jsonb       NOT NULL,
    -- NULL for an execution in doubt that nothing replaced.
    winner        jsonb,
    created_at    timestamptz NOT NULL DEFAULT clock_timestamp(),
    -- When a merge last changed its verdict.
    judged_at     timestamptz NOT NULL DEFAULT clock_timestamp(),
    rival_pending boolean     NOT NULL DEFAULT false,
    -- The latest expiry among the key's executions. A finished item must stay
    -- until idemesh.horizon() passes it, or a resync would queue it again.
    keep_until    bigint      NOT NULL,
    -- Who approved or dismissed it. A merge overrules a person only when the verdict changes.
    decided_by    text
);
CREATE INDEX compensations_by_key ON idemesh.compensations USING hash (key_parts);

-- Late writes of a handler whose execution is in doubt.
CREATE TABLE idemesh.evidence (
    id              bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    compensation_id text        NOT NULL,
    operation       text        NOT NULL,
    "row"           jsonb,
    written_at      timestamptz NOT NULL DEFAULT clock_timestamp()
);
CREATE INDEX evidence_by_compensation ON idemesh.evidence (compensation_id);

-- Executions that expired before the horizon may be forgotten: every peer has
-- been heard past it, and has heard this region past it.
CREATE FUNCTION idemesh.horizon() RETURNS bigint
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN greatest(
        (SELECT adopted FROM idemesh.region),
        least((extract(epoch FROM clock_timestamp()) * 1000000)::bigint,
              (SELECT min(least(p.heard, coalesce(m.acknowledged, 0)))
               FROM idemesh.peers p LEFT JOIN idemesh.markers m ON m.reader = p.region)));
END $$;

CREATE FUNCTION idemesh.column_names(relation oid) RETURNS text[]
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp
AS 'SELECT array_agg(attname::text ORDER BY attnum) FROM pg_attribute WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped';

-- Prints a row the same way whatever the session's settings.
CREATE FUNCTION idemesh.image(anyelement) RETURNS text
LANGUAGE sql STABLE
SET search_path = pg_catalog, pg_temp SET DateStyle = 'ISO, YMD' SET TimeZone = 'UTC' SET IntervalStyle = postgres
SET bytea_output = hex SET extra_float_digits = 3 SET lc_monetary = 'C'
AS 'SELECT $1::text';

-- Whether two rows print alike in all columns but the named one and the generated ones.
CREATE FUNCTION idemesh.same_but(old_row anyelement, new_row anyelement, ignored text, relation oid) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    skipped text[] := ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = relation AND attgenerated <> '') || ignored;
BEGIN
    RETURN idemesh.row_json(old_row) - skipped = idemesh.row_json(new_row) - skipped;
END $$;

CREATE FUNCTION idemesh.row_json(source anyelement) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET TimeZone = 'UTC' SET bytea_output = hex AS $$
BEGIN
    RETURN (SELECT jsonb_object_agg(key, value) FROM jsonb_each(to_jsonb(source))
            WHERE NOT starts_with(key, 'idemesh_'));
EXCEPTION WHEN data_exception THEN
    -- A json column can hold what jsonb cannot, such as \u0000.
    RETURN jsonb_build_object('idemesh_record', idemesh.image(source));
END $$;

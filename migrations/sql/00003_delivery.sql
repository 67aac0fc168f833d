ALTER TABLE idemesh.compensations
    ADD COLUMN state_since   timestamptz NOT NULL DEFAULT clock_timestamp(),
    ADD COLUMN attempts      integer     NOT NULL DEFAULT 0,
    -- The attempts since it was last queued, when the first began, and when the next may.
    ADD COLUMN tries         integer     NOT NULL DEFAULT 0,
    ADD COLUMN trying_since  timestamptz,
    ADD COLUMN due_at        timestamptz NOT NULL DEFAULT '-infinity',
    -- A webhook is in flight. A row lock would have merges set the key aside.
    ADD COLUMN leased_until  timestamptz NOT NULL DEFAULT '-infinity',
    -- What was learnt after the item had been sent: withdrawn, late_write or
    -- another kind. It is overturned from then until a person has looked.
    ADD COLUMN later_verdict text,
    ADD COLUMN overturned    boolean     NOT NULL DEFAULT false;

-- An attempt is recorded before it is made, so a crash leaves it 'unknown'.
CREATE TABLE idemesh.attempts (
    compensation_id text        NOT NULL REFERENCES idemesh.compensations ON DELETE CASCADE,
    number          integer     NOT NULL,
    via             text        NOT NULL CHECK (via IN ('webhook', 'sql')),
    -- The verdict as it was sent.
    kind            text        NOT NULL,
    reason          text        NOT NULL,
    started_at      timestamptz NOT NULL DEFAULT clock_timestamp(),
    finished_at     timestamptz,
    outcome         text        NOT NULL DEFAULT 'unknown' CHECK (outcome IN ('unknown', 'delivered', 'failed')),
    status          integer,
    detail          text        NOT NULL DEFAULT '',
    PRIMARY KEY (compensation_id, number)
);

-- What people, the configuration and later merges did to an item.
CREATE TABLE idemesh.audit (
    compensation_id text        NOT NULL REFERENCES idemesh.compensations ON DELETE CASCADE,
    id              bigint      GENERATED ALWAYS AS IDENTITY,
    at              timestamptz NOT NULL DEFAULT clock_timestamp(),
    action          text        NOT NULL,
    actor           text        NOT NULL,
    from_state      text        NOT NULL,
    to_state        text        NOT NULL,
    note            text        NOT NULL,
    PRIMARY KEY (compensation_id, id)
);

-- Merges, people and both kinds of delivery change items. What must follow
-- from a change is here, so that none of them can forget it.
CREATE FUNCTION idemesh.track_compensation() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NEW.state <> OLD.state THEN
        NEW.state_since := clock_timestamp();
        NEW.tries := 0;
        NEW.trying_since := NULL;
        NEW.due_at := '-infinity';
    END IF;
    IF NEW.state <> 'done' AND (NEW.kind, NEW.reason) <> (OLD.kind, OLD.reason) THEN
        INSERT INTO idemesh.audit (compensation_id, action, actor, from_state, to_state, note)
        VALUES (OLD.id, 'rejudge', 'merge', OLD.state, NEW.state,
                format('%s (%s) became %s (%s)', OLD.kind, OLD.reason, NEW.kind, NEW.reason));
        -- Even an attempt that failed may have been acted on.
        IF OLD.attempts > 0 THEN
            NEW.later_verdict := CASE WHEN NEW.reason = 'withdrawn' THEN NEW.reason
                                      WHEN NEW.kind <> OLD.kind THEN NEW.kind ELSE OLD.later_verdict END;
        END IF;
    END IF;
    IF NEW.later_verdict IS DISTINCT FROM OLD.later_verdict THEN
        NEW.overturned := true;
        INSERT INTO idemesh.audit (compensation_id, action, actor, from_state, to_state, note)
        VALUES (OLD.id, 'overturn', 'merge', NEW.state, NEW.state, 'after it was sent: ' || NEW.later_verdict);
    END IF;
    RETURN NEW;
END $$;
CREATE TRIGGER track BEFORE UPDATE ON idemesh.compensations FOR EACH ROW EXECUTE FUNCTION idemesh.track_compensation();

-- The peers that delivery waits for, and how far each has been heard. A time
-- in the future means that the clock has stepped back, and proves nothing.
CREATE FUNCTION idemesh.awaited_peers(OUT region text, OUT heard_until timestamptz) RETURNS SETOF record
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN QUERY
    SELECT p.region, CASE WHEN p.resync IS NULL AND p.caught_up_at <= clock_timestamp() THEN p.caught_up_at ELSE '-infinity' END
    FROM idemesh.peers p WHERE p.region NOT IN (SELECT o.from_region FROM idemesh.overrides o);
END $$;

-- Each queued item and what keeps it from going out, or NULL if nothing does.
-- Webhook and SQL delivery both ask here.
CREATE VIEW idemesh.gate AS
SELECT c.id, c.seq, c.key_parts, c.due_at, CASE
    WHEN c.leased_until > statement_timestamp() THEN 'answer'
    WHEN c.judged_at >= (SELECT min(heard_until) FROM idemesh.awaited_peers()) THEN 'peers'
    WHEN c.rival_pending THEN 'rival'
    WHEN c.due_at > statement_timestamp() THEN 'backoff'
    -- OFFSET keeps this a look-up by key, however many revisits there are.
    WHEN EXISTS (SELECT FROM idemesh.revisits r WHERE r.key_parts = c.key_parts
                 AND (r.error IS NOT NULL OR r.due <= extract(epoch FROM statement_timestamp()) * 1000000) OFFSET 0) THEN 'merge'
    END AS waiting_for
FROM idemesh.compensations c WHERE c.state = 'queued';

-- Takes one item that may go out, and marks it done in the caller's transaction.
CREATE FUNCTION idemesh.claim_compensation(except_ids text[] DEFAULT '{}')
RETURNS TABLE (id text, kind text, reason text, key jsonb, loser jsonb, winner jsonb)
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH claimed AS (
        UPDATE idemesh.compensations c SET state = 'done', attempts = c.attempts + 1
        WHERE c.id = (SELECT g.id FROM idemesh.gate g WHERE g.waiting_for IS NULL AND array_position(except_ids, g.id) IS NULL
                      ORDER BY g.due_at, g.seq LIMIT 1 FOR NO KEY UPDATE SKIP LOCKED)
        RETURNING c.*
    ), recorded AS (
        INSERT INTO idemesh.attempts (compensation_id, number, via, kind, reason, finished_at, outcome, detail)
        SELECT c.id, c.attempts, 'sql', c.kind, c.reason, clock_timestamp(), 'delivered', 'claimed by ' || session_user FROM claimed c
    )
    SELECT c.id, c.kind, c.reason, c.key, c.loser, c.winner FROM claimed c
$$;
REVOKE ALL ON FUNCTION idemesh.claim_compensation FROM PUBLIC;

CREATE INDEX compensations_due ON idemesh.compensations (due_at, seq) WHERE state = 'queued';
CREATE INDEX compensations_finished ON idemesh.compensations (state_since, seq) WHERE state IN ('done', 'dismissed');

-- Listings go newest first. Each filter has an index in that order, so a page
-- costs the same whether one row matches or a million. Key parts are hashed
-- because an index entry has a size limit.
CREATE INDEX compensations_by_time ON idemesh.compensations (created_at, seq);
CREATE INDEX compensations_by_state ON idemesh.compensations (state, created_at, seq);
CREATE INDEX compensations_by_kind ON idemesh.compensations (kind, created_at, seq);
CREATE INDEX compensations_by_reason ON idemesh.compensations (reason, created_at, seq);
CREATE INDEX compensations_open ON idemesh.compensations (created_at, seq) INCLUDE (state, state_since, overturned)
    WHERE state IN ('queued', 'held', 'dead') OR overturned;
CREATE INDEX compensations_overturned ON idemesh.compensations (created_at, seq) WHERE overturned;
CREATE INDEX compensations_by_part_1 ON idemesh.compensations (hashtextextended(key_parts[1], 0), created_at, seq);
CREATE INDEX compensations_by_part_2 ON idemesh.compensations (hashtextextended(key_parts[2], 0), created_at, seq) WHERE key_parts[2] IS NOT NULL;
CREATE INDEX compensations_by_part_3 ON idemesh.compensations (hashtextextended(key_parts[3], 0), created_at, seq) WHERE key_parts[3] IS NOT NULL;
CREATE INDEX compensations_by_part_4 ON idemesh.compensations (hashtextextended(key_parts[4], 0), created_at, seq) WHERE key_parts[4] IS NOT NULL;

CREATE INDEX conflicts_by_time ON idemesh.conflicts (detected_at, seq);
CREATE INDEX conflicts_by_kind ON idemesh.conflicts (kind, detected_at, seq);
CREATE INDEX conflicts_by_part_1 ON idemesh.conflicts (hashtextextended(key_parts[1], 0), detected_at, seq);
CREATE INDEX conflicts_by_part_2 ON idemesh.conflicts (hashtextextended(key_parts[2], 0), detected_at, seq) WHERE key_parts[2] IS NOT NULL;
CREATE INDEX conflicts_by_part_3 ON idemesh.conflicts (hashtextextended(key_parts[3], 0), detected_at, seq) WHERE key_parts[3] IS NOT NULL;
CREATE INDEX conflicts_by_part_4 ON idemesh.conflicts (hashtextextended(key_parts[4], 0), detected_at, seq) WHERE key_parts[4] IS NOT NULL;

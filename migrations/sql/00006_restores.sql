ALTER TABLE idemesh.peers
    -- idemesh.server() when caught_up_at last moved.
    ADD COLUMN heard_on   text,
    -- The peer's clock when it was last read by a history of this database that has since been lost.
    ADD COLUMN lost_until bigint;

ALTER TABLE idemesh.compensations
    -- A lost history of this database may have sent or dismissed it. Only a person can queue it.
    ADD COLUMN restored      boolean NOT NULL DEFAULT false,
    -- Its last attempt was answered with 410 Gone. While it is dead, nothing else is sent.
    ADD COLUMN receiver_gone boolean NOT NULL DEFAULT false;
CREATE INDEX compensations_receiver_gone ON idemesh.compensations (seq) WHERE receiver_gone AND state = 'dead';

-- Changes whenever the items may have gone back in time: with every start of
-- Postgres, on a promoted standby, and when they are loaded from a dump.
CREATE FUNCTION idemesh.server() RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN concat_ws('/', extract(epoch FROM pg_postmaster_start_time()), current_database(), pg_relation_filenode('idemesh.compensations'));
END $$;

CREATE FUNCTION idemesh.track_peer() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    NEW.heard_on := idemesh.server();
    RETURN NEW;
END $$;
CREATE TRIGGER track BEFORE UPDATE ON idemesh.peers FOR EACH ROW
    WHEN (NEW.caught_up_at IS DISTINCT FROM OLD.caught_up_at) EXECUTE FUNCTION idemesh.track_peer();

-- The peers that delivery waits for, and how far each has been heard. Only what
-- was heard on this server counts, since only a peer can tell that it was
-- restored. For the same reason an override from before it started excuses a
-- peer only once another has been heard. A time in the future means that the
-- clock has stepped back, and proves nothing.
CREATE OR REPLACE FUNCTION idemesh.awaited_peers(OUT region text, OUT heard_until timestamptz) RETURNS SETOF record
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    here text := idemesh.server();
BEGIN
    RETURN QUERY
    SELECT p.region, CASE WHEN p.heard_on = here AND p.resync IS NULL AND p.caught_up_at <= clock_timestamp() THEN p.caught_up_at ELSE '-infinity' END
    FROM idemesh.peers p WHERE p.region NOT IN (
        SELECT o.from_region FROM idemesh.overrides o
        WHERE o.set_at > pg_postmaster_start_time() OR EXISTS (SELECT FROM idemesh.peers other WHERE other.heard_on = here));
END $$;

-- Each queued item and what keeps it from going out, or NULL if nothing does.
-- Webhook and SQL delivery both ask here.
CREATE OR REPLACE VIEW idemesh.gate AS
SELECT c.id, c.seq, c.key_parts, c.due_at, CASE
    WHEN c.leased_until > statement_timestamp() THEN 'answer'
    WHEN EXISTS (SELECT FROM idemesh.compensations WHERE receiver_gone AND state = 'dead') THEN 'receiver'
    WHEN c.judged_at >= (SELECT min(heard_until) FROM idemesh.awaited_peers()) THEN 'peers'
    WHEN c.rival_pending THEN 'rival'
    WHEN c.due_at > statement_timestamp() THEN 'backoff'
    -- OFFSET keeps this a look-up by key, however many revisits there are.
    WHEN EXISTS (SELECT FROM idemesh.revisits r WHERE r.key_parts = c.key_parts
                 AND (r.error IS NOT NULL OR r.due <= extract(epoch FROM statement_timestamp()) * 1000000) OFFSET 0) THEN 'merge'
    END AS waiting_for
FROM idemesh.compensations c WHERE c.state = 'queued';

-- What a new verdict says against an item that was sent, or NULL if it would
-- not have stopped it. The reasons of in_doubt all mean the same, and the three
-- named here say nothing against the verdict.
CREATE FUNCTION idemesh.later_verdict(sent_kind text, sent_reason text, kind text, reason text) RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE WHEN reason = 'withdrawn' THEN reason
                WHEN kind <> sent_kind THEN kind
                WHEN kind <> 'in_doubt' AND reason NOT IN (sent_reason, 'plain', 'restored', 'region_removed') THEN reason END
$$;

-- Merges, people and both kinds of delivery change items. What must follow
-- from a change is here, so that none of them can forget it.
CREATE OR REPLACE FUNCTION idemesh.track_compensation() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NEW.state <> OLD.state THEN
        NEW.state_since := clock_timestamp();
        NEW.tries := 0;
        NEW.trying_since := NULL;
        NEW.due_at := '-infinity';
    END IF;
    -- A restore renames the reason plain, and audits that itself.
    IF NEW.state <> 'done' AND (NEW.kind, NEW.reason) <> (OLD.kind, OLD.reason) AND (OLD.reason, NEW.reason) <> ('plain', 'restored') THEN
        INSERT INTO idemesh.audit (compensation_id, action, actor, from_state, to_state, note)
        VALUES (OLD.id, 'rejudge', 'merge', OLD.state, NEW.state,
                format('%s (%s) became %s (%s)', OLD.kind, OLD.reason, NEW.kind, NEW.reason));
        -- Even an attempt that failed may have been acted on.
        IF OLD.attempts > 0 THEN
            NEW.later_verdict := coalesce(idemesh.later_verdict(OLD.kind, OLD.reason, NEW.kind, NEW.reason), OLD.later_verdict);
        END IF;
    END IF;
    IF NEW.later_verdict IS DISTINCT FROM OLD.later_verdict THEN
        NEW.overturned := true;
        -- A person who has not seen this must not mark it as dealt with.
        NEW.judged_at := clock_timestamp();
        INSERT INTO idemesh.audit (compensation_id, action, actor, from_state, to_state, note)
        VALUES (OLD.id, 'overturn', 'merge', NEW.state, NEW.state, 'after it was sent: ' || NEW.later_verdict);
    END IF;
    RETURN NEW;
END $$;

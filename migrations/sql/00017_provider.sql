-- Hashes of the effects that the two rows name, or NULL. They show an effect that two tables have.
ALTER TABLE idemesh.conflicts ADD COLUMN loser_effect bigint, ADD COLUMN winner_effect bigint;
CREATE INDEX conflicts_by_loser_effect ON idemesh.conflicts (loser_effect) WHERE loser_effect IS NOT NULL;
CREATE INDEX conflicts_by_winner_effect ON idemesh.conflicts (winner_effect) WHERE winner_effect IS NOT NULL;

-- The keys that the provider is asked about.
CREATE TABLE idemesh.inquiries (
    key_hash      uuid PRIMARY KEY,
    key_parts     text[] NOT NULL,
    -- When to ask, or NULL if nothing is open. The horizon must also have passed seen.
    due           timestamptz,
    -- Rises whenever there is a new cause to ask, so that a round that began earlier does not end the inquiry.
    wakes         bigint NOT NULL DEFAULT 0,
    -- The key's ledger.seq, and a time by which it had that.
    seq           bigint NOT NULL DEFAULT 0,
    seen          bigint NOT NULL DEFAULT 0,
    -- The creation of the earliest effect that a reconciliation has found, or that has an item.
    since         bigint,
    -- tables.forgotten as that reconciliation read it, until the key is settled. The effect counts however long that takes.
    forgotten     bigint,
    -- What keeps it from being settled, or empty, and since when.
    waiting_for   text NOT NULL DEFAULT 'peers',
    waiting_since timestamptz NOT NULL DEFAULT clock_timestamp(),
    failure       text NOT NULL DEFAULT '',
    -- The provider's last answer.
    answered_at   timestamptz,
    effects       jsonb,
    -- When its items were last brought up to date.
    settled_at    timestamptz NOT NULL DEFAULT '-infinity'
);
CREATE INDEX inquiries_due ON idemesh.inquiries (due) WHERE due IS NOT NULL;

-- How far the agent's reconciliation and the command's have come. All effects from since to reached are checked, and so are the pages before cursor.
CREATE TABLE idemesh.reconciliations (
    by_agent boolean  NOT NULL,
    since    timestamptz NOT NULL,
    reached  timestamptz NOT NULL,
    -- The end of the stretch that is being read, or NULL between two.
    reading  timestamptz,
    cursor   text NOT NULL DEFAULT '',
    finished boolean NOT NULL DEFAULT false,
    table_id smallint NOT NULL,
    PRIMARY KEY (table_id, by_agent)
);

-- Takes one item that may go out, and marks it done in the caller's transaction. With a provider, loser also has the effect.
-- It has the label of any table but the default one.
CREATE OR REPLACE FUNCTION idemesh.claim_compensation(except_ids text[] DEFAULT '{}')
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
    SELECT c.id, c.kind, c.reason, c.key,
           CASE WHEN r.provider OR c.effect IS NOT NULL THEN c.loser || jsonb_build_object('effect', idemesh.effect_of(c.key_parts, c.effect, c.loser)) ELSE c.loser END
               || jsonb_strip_nulls(jsonb_build_object('table', nullif(idemesh.label_of(c.key_parts), 'default'))), c.winner
    FROM claimed c, idemesh.region r
$$;

-- Lets go of a table, for migrate. A merge that comes after this fails, since it finds the mapping gone.
CREATE FUNCTION idemesh.remove_table(of_label text, forced boolean) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    its_id smallint := (SELECT id FROM idemesh.tables WHERE label = of_label);
    items bigint := (SELECT count(*) FROM idemesh.compensations WHERE idemesh.label_of(key_parts) = of_label AND (state IN ('queued', 'held', 'dead') OR overturned));
    undecided bigint := (SELECT count(*) FROM idemesh.ledger WHERE table_id = its_id AND waits IS NOT NULL AND (expiry IS NOT NULL OR stuck_since IS NOT NULL));
BEGIN
    IF items + undecided > 0 AND NOT forced THEN
        RAISE 'table % has % open compensations, and % keys that wait for a merge; see `idemesh compensations list --state open --table %`, or add --force',
            of_label, items, undecided, of_label;
    END IF;
    -- No merge can withdraw its items any more, so none goes out by itself.
    WITH held AS (
        UPDATE idemesh.compensations c SET state = 'held', manual = true, decided_by = NULL, rival_pending = false, judged_at = clock_timestamp()
        FROM idemesh.compensations was WHERE was.id = c.id AND idemesh.label_of(c.key_parts) = of_label AND c.state IN ('queued', 'held', 'dead')
        RETURNING c.id, was.state)
    INSERT INTO idemesh.audit (compensation_id, action, actor, from_state, to_state, note) SELECT id, 'hold', 'migrate', state, 'held', 'its table was removed' FROM held;
    DELETE FROM idemesh.reconciliations WHERE table_id = its_id;
    WITH removed AS (DELETE FROM idemesh.tables WHERE id = its_id RETURNING id, label, mapping) INSERT INTO idemesh.removed_tables TABLE removed;
END $$;

-- One request of an application that claims a key, charges, and stores the
-- answer, each in its own transaction. All regions draw keys from one window
-- that moves with the clock, so they race for them.
\set offset random(0, :keys_per_second / 2)
\set dice random(1, 1000)
\set hash CASE WHEN random(1, 20) = 1 THEN 2 ELSE 1 END

SELECT (extract(epoch FROM clock_timestamp()) * :keys_per_second)::bigint + :offset AS key,
       (extract(epoch FROM clock_timestamp()) * 1000)::bigint AS began \gset

WITH claim AS (
    INSERT INTO idempotency_keys (tenant_id, scope, key, request_hash) VALUES ('shop', 'payment', ':key', ':hash')
    ON CONFLICT DO NOTHING RETURNING 1)
SELECT count(*) AS claimed FROM claim \gset

\if :claimed = 1
    \set charges :dice > 100
    INSERT INTO runs (key, request_hash, charged) VALUES (':key', ':hash', :charges) RETURNING id AS run \gset
    \if :dice > 1000 - :slow_per_thousand
        \sleep :slow_ms ms
    \else
        \set work :dice % 20
        \sleep :work ms
    \endif
    \if :charges
        UPDATE idempotency_keys SET state = 'completed', status_code = 201, completed_at = now(),
               response = jsonb_build_object('charge_id', ':region' || '-' || :run)
        WHERE (tenant_id, scope, key) = ('shop', 'payment', ':key');
    \else
        DELETE FROM idempotency_keys WHERE (tenant_id, scope, key) = ('shop', 'payment', ':key') AND state = 'pending';
    \endif
    UPDATE runs SET took_ms = extract(epoch FROM clock_timestamp()) * 1000 - :began WHERE id = :run;
\endif

-- read
SELECT ARRAY[t."tenant_id"::text, t."scope"::text, t."key"::text], coalesce(t.if_lost, ''), CASE WHEN t."state"::text IN ('completed') THEN 2 WHEN t."state"::text IN ('failed') THEN 1 ELSE 0 END, greatest(least((date_part('epoch', t."expires_at") * 1000000), 9000000000000000000), 1)::bigint, coalesce(t."request_hash"::text, ''), coalesce(t."status_code"::int, 0), t.response_headers::text, t.response_body, coalesce(t.doubt, ''), (date_part('epoch', statement_timestamp()) * 1000000)::bigint, coalesce((SELECT heard FROM idemesh.peers WHERE region = split_part(t.if_lost, ' ', 3)), (date_part('epoch', statement_timestamp()) * 1000000)::bigint), t.xmin::text FROM "public"."idempotency_keys" t WHERE t."tenant_id" = ($1::text[])[1]::text AND t."scope" = ($1::text[])[2]::text AND t."key" = ($1::text[])[3]::text;

-- readPlainly
SELECT ARRAY[t."tenant_id"::text, t."scope"::text, t."key"::text], coalesce(t.if_lost, ''), CASE WHEN t."state"::text IN ('completed') THEN 2 WHEN t."state"::text IN ('failed') THEN 1 ELSE 0 END, greatest(least((date_part('epoch', t."expires_at") * 1000000), 9000000000000000000), 1)::bigint, coalesce(t."request_hash"::text, ''), coalesce(t."status_code"::int, 0), t.response_headers::text, t.response_body, coalesce(t.doubt, ''), (date_part('epoch', statement_timestamp()) * 1000000)::bigint, (date_part('epoch', statement_timestamp()) * 1000000)::bigint, t.xmin::text FROM "public"."idempotency_keys" t WHERE t."tenant_id" = ($1::text[])[1]::text AND t."scope" = ($1::text[])[2]::text AND t."key" = ($1::text[])[3]::text;

-- lost
SELECT ARRAY[t."tenant_id"::text, t."scope"::text, t."key"::text], coalesce(t.if_lost, ''), CASE WHEN t."state"::text IN ('completed') THEN 2 WHEN t."state"::text IN ('failed') THEN 1 ELSE 0 END, greatest(least((date_part('epoch', t."expires_at") * 1000000), 9000000000000000000), 1)::bigint, coalesce(t."request_hash"::text, ''), coalesce(t."status_code"::int, 0), t.response_headers::text, t.response_body, coalesce(t.doubt, ''), (date_part('epoch', statement_timestamp()) * 1000000)::bigint, (date_part('epoch', statement_timestamp()) * 1000000)::bigint, t.xmin::text FROM "public"."idempotency_keys" t WHERE t.if_lost IS NOT NULL AND split_part(t.if_lost, ' ', 1) = 'hold' AND split_part(t.if_lost, ' ', 3) = 'east' AND CASE WHEN t."state"::text IN ('completed') THEN 2 WHEN t."state"::text IN ('failed') THEN 1 ELSE 0 END <> 2 AND t."status_code" IS NULL
			AND (t.doubt IS NOT NULL OR substring(t.if_lost FROM ' ([0-9]{1,18})$')::bigint + $1 <= (date_part('epoch', statement_timestamp()) * 1000000)::bigint) LIMIT 1000;

-- claim
INSERT INTO "public"."idempotency_keys" ("tenant_id", "scope", "key", "request_hash", "state", "status_code", "if_lost", "expires_at", "created_at") SELECT ($1::text[])[1]::text, ($1::text[])[2]::text, ($1::text[])[3]::text, $3::text::text, 'pending', NULL, concat_ws(' ', $5::text, $2::text, 'east', (date_part('epoch', clock_timestamp()) * 1000000)::bigint), given.expiry, clock_timestamp() FROM (SELECT clock_timestamp() + $4::bigint * interval '1 microsecond') given (expiry)
		ON CONFLICT ("tenant_id", "scope", "key") DO NOTHING RETURNING true;

-- renew
UPDATE "public"."idempotency_keys" t SET if_lost = concat_ws(' ', split_part(t.if_lost, ' ', 1), split_part(t.if_lost, ' ', 2), split_part(t.if_lost, ' ', 3), (date_part('epoch', clock_timestamp()) * 1000000)::bigint) WHERE t."tenant_id" = ($1::text[])[1]::text AND t."scope" = ($1::text[])[2]::text AND t."key" = ($1::text[])[3]::text AND split_part(t.if_lost, ' ', 2) = $2 AND CASE WHEN t."state"::text IN ('completed') THEN 2 WHEN t."state"::text IN ('failed') THEN 1 ELSE 0 END <> 2 AND t."status_code" IS NULL RETURNING true;

-- save
UPDATE "public"."idempotency_keys" t SET ("completed_at", "response", "response_body", "response_headers", "status_code") = (clock_timestamp()::timestamp with time zone, $6::text::jsonb, $5::bytea, $4::text::jsonb, $3::int), "state" = (CASE WHEN $3::int < 400 THEN 'completed' ELSE 'failed' END)::text, if_lost = NULL WHERE t."tenant_id" = ($1::text[])[1]::text AND t."scope" = ($1::text[])[2]::text AND t."key" = ($1::text[])[3]::text AND split_part(t.if_lost, ' ', 2) = $2 AND CASE WHEN t."state"::text IN ('completed') THEN 2 WHEN t."state"::text IN ('failed') THEN 1 ELSE 0 END <> 2 AND t."status_code" IS NULL RETURNING t.doubt IS NOT NULL;

-- release
DELETE FROM "public"."idempotency_keys" t WHERE t."tenant_id" = ($1::text[])[1]::text AND t."scope" = ($1::text[])[2]::text AND t."key" = ($1::text[])[3]::text AND split_part(t.if_lost, ' ', 2) = $2 AND CASE WHEN t."state"::text IN ('completed') THEN 2 WHEN t."state"::text IN ('failed') THEN 1 ELSE 0 END <> 2 AND t."status_code" IS NULL RETURNING t.doubt IS NOT NULL;

-- remove
DELETE FROM "public"."idempotency_keys" t WHERE t."tenant_id" = ($1::text[])[1]::text AND t."scope" = ($1::text[])[2]::text AND t."key" = ($1::text[])[3]::text AND t.xmin::text = $2;

-- doubt
UPDATE "public"."idempotency_keys" t SET doubt = coalesce(t.doubt, $3) WHERE t."tenant_id" = ($1::text[])[1]::text AND t."scope" = ($1::text[])[2]::text AND t."key" = ($1::text[])[3]::text AND split_part(t.if_lost, ' ', 2) = $2 AND CASE WHEN t."state"::text IN ('completed') THEN 2 WHEN t."state"::text IN ('failed') THEN 1 ELSE 0 END <> 2 AND t."status_code" IS NULL AND (t.doubt IS NOT NULL OR $4 IN ('', t.xmin::text)) RETURNING t.doubt, split_part(t.if_lost, ' ', 1);

-- markReported
UPDATE "public"."idempotency_keys" t SET if_lost = concat_ws(' ', 'reported', split_part(t.if_lost, ' ', 2), split_part(t.if_lost, ' ', 3), substring(t.if_lost FROM ' ([0-9]{1,18})$')::bigint) WHERE t."tenant_id" = ($1::text[])[1]::text AND t."scope" = ($1::text[])[2]::text AND t."key" = ($1::text[])[3]::text AND split_part(t.if_lost, ' ', 2) = $2 AND CASE WHEN t."state"::text IN ('completed') THEN 2 WHEN t."state"::text IN ('failed') THEN 1 ELSE 0 END <> 2 AND t."status_code" IS NULL AND t.doubt IS NOT NULL AND EXISTS (SELECT FROM idemesh.compensations c WHERE c.key_parts = $1::text[] AND c.kind = 'in_doubt' AND split_part(c.loser -> 'row' ->> 'if_lost', ' ', 2) = $2);

-- prolong
UPDATE "public"."idempotency_keys" t SET "expires_at" = (clock_timestamp() + interval '2 hours') FROM (SELECT key_parts FROM idemesh.compensations
			WHERE kind = 'in_doubt' AND state IN ('queued', 'held', 'dead') AND idemesh.label_of(key_parts) = 'default' OFFSET 0) c
		WHERE t."tenant_id" = (c.key_parts)[1]::text AND t."scope" = (c.key_parts)[2]::text AND t."key" = (c.key_parts)[3]::text AND split_part(t.if_lost, ' ', 3) = 'east' AND t.doubt IS NOT NULL AND CASE WHEN t."state"::text IN ('completed') THEN 2 WHEN t."state"::text IN ('failed') THEN 1 ELSE 0 END <> 2 AND t."status_code" IS NULL AND greatest(least((date_part('epoch', t."expires_at") * 1000000), 9000000000000000000), 1)::bigint - (date_part('epoch', clock_timestamp()) * 1000000)::bigint BETWEEN 1 AND 3600000000;

-- printAnswer
SELECT ARRAY[clock_timestamp()::timestamp with time zone::text, $4::text::jsonb::text, $3::bytea::text, $2::text::jsonb::text, $1::int::text];


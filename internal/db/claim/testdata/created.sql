-- read
SELECT ARRAY[t."tenant_id"::text, t."scope"::text, t."key"::text], coalesce(t.idemesh_origin, 'east'), coalesce(t.idemesh_born, least(greatest((date_part('epoch', t."created_at") * 1000000), 0), 1700000000000000)::bigint), CASE WHEN t."state"::text IN ('completed') THEN 2 WHEN t."state"::text IN ('failed') THEN 1 ELSE 0 END, coalesce(t.idemesh_edit, 1), coalesce(t.idemesh_expiry, greatest(least((date_part('epoch', t."expires_at") * 1000000), 9000000000000000000), 1)::bigint), coalesce(t."request_hash"::text, ''), coalesce(t."status_code"::int, 0), t.response_headers::text, t.response_body, coalesce(t.if_lost, ''), coalesce(t.doubt, ''), (date_part('epoch', statement_timestamp()) * 1000000)::bigint, coalesce((SELECT heard FROM idemesh.peers WHERE region = t.idemesh_origin), (date_part('epoch', statement_timestamp()) * 1000000)::bigint) FROM "public"."idempotency_keys" t WHERE t."tenant_id" = ($1::text[])[1]::text AND t."scope" = ($1::text[])[2]::text AND t."key" = ($1::text[])[3]::text;

-- readPlainly
SELECT ARRAY[t."tenant_id"::text, t."scope"::text, t."key"::text], coalesce(t.idemesh_origin, 'east'), coalesce(t.idemesh_born, least(greatest((date_part('epoch', t."created_at") * 1000000), 0), 1700000000000000)::bigint), CASE WHEN t."state"::text IN ('completed') THEN 2 WHEN t."state"::text IN ('failed') THEN 1 ELSE 0 END, coalesce(t.idemesh_edit, 1), coalesce(t.idemesh_expiry, greatest(least((date_part('epoch', t."expires_at") * 1000000), 9000000000000000000), 1)::bigint), coalesce(t."request_hash"::text, ''), coalesce(t."status_code"::int, 0), t.response_headers::text, t.response_body, coalesce(t.if_lost, ''), coalesce(t.doubt, ''), (date_part('epoch', statement_timestamp()) * 1000000)::bigint, (date_part('epoch', statement_timestamp()) * 1000000)::bigint FROM "public"."idempotency_keys" t WHERE t."tenant_id" = ($1::text[])[1]::text AND t."scope" = ($1::text[])[2]::text AND t."key" = ($1::text[])[3]::text;

-- lost
SELECT ARRAY[t."tenant_id"::text, t."scope"::text, t."key"::text], coalesce(t.idemesh_origin, 'east'), coalesce(t.idemesh_born, least(greatest((date_part('epoch', t."created_at") * 1000000), 0), 1700000000000000)::bigint), CASE WHEN t."state"::text IN ('completed') THEN 2 WHEN t."state"::text IN ('failed') THEN 1 ELSE 0 END, coalesce(t.idemesh_edit, 1), coalesce(t.idemesh_expiry, greatest(least((date_part('epoch', t."expires_at") * 1000000), 9000000000000000000), 1)::bigint), coalesce(t."request_hash"::text, ''), coalesce(t."status_code"::int, 0), t.response_headers::text, t.response_body, coalesce(t.if_lost, ''), coalesce(t.doubt, ''), (date_part('epoch', statement_timestamp()) * 1000000)::bigint, (date_part('epoch', statement_timestamp()) * 1000000)::bigint FROM "public"."idempotency_keys" t WHERE t.if_lost = 'hold' AND t.idemesh_origin = 'east' AND CASE WHEN t."state"::text IN ('completed') THEN 2 WHEN t."state"::text IN ('failed') THEN 1 ELSE 0 END <> 2 AND t."status_code" IS NULL
			AND (t.doubt IS NOT NULL OR t.idemesh_edit + $1 <= (date_part('epoch', statement_timestamp()) * 1000000)::bigint) LIMIT 1000;

-- claim
INSERT INTO "public"."idempotency_keys" ("tenant_id", "scope", "key", "request_hash", "state", "status_code", "if_lost", "expires_at", "created_at") SELECT ($1::text[])[1]::text, ($1::text[])[2]::text, ($1::text[])[3]::text, $2::text::text, 'pending', NULL, nullif($4::text, ''), given.expiry, clock_timestamp() FROM (SELECT clock_timestamp() + $3::bigint * interval '1 microsecond') given (expiry)
		ON CONFLICT ("tenant_id", "scope", "key") DO NOTHING RETURNING idemesh_origin, idemesh_born;

-- renew
UPDATE "public"."idempotency_keys" t SET if_lost = t.if_lost WHERE t."tenant_id" = ($1::text[])[1]::text AND t."scope" = ($1::text[])[2]::text AND t."key" = ($1::text[])[3]::text AND coalesce(t.idemesh_origin, 'east') = $2 AND coalesce(t.idemesh_born, least(greatest((date_part('epoch', t."created_at") * 1000000), 0), 1700000000000000)::bigint) = $3 AND CASE WHEN t."state"::text IN ('completed') THEN 2 WHEN t."state"::text IN ('failed') THEN 1 ELSE 0 END <> 2 AND t."status_code" IS NULL;

-- save
UPDATE "public"."idempotency_keys" t SET ("completed_at", "response", "response_body", "response_headers", "status_code") = (clock_timestamp()::timestamp with time zone, $7::text::jsonb, $6::bytea, $5::text::jsonb, $4::int), "state" = (CASE WHEN $4::int < 400 THEN 'completed' ELSE 'failed' END)::text, if_lost = NULL WHERE t."tenant_id" = ($1::text[])[1]::text AND t."scope" = ($1::text[])[2]::text AND t."key" = ($1::text[])[3]::text AND coalesce(t.idemesh_origin, 'east') = $2 AND coalesce(t.idemesh_born, least(greatest((date_part('epoch', t."created_at") * 1000000), 0), 1700000000000000)::bigint) = $3 AND (CASE WHEN t."state"::text IN ('completed') THEN 2 WHEN t."state"::text IN ('failed') THEN 1 ELSE 0 END <> 2 AND t."status_code" IS NULL OR t."status_code" = $4::int) RETURNING t.doubt IS NOT NULL;

-- release
DELETE FROM "public"."idempotency_keys" t WHERE t."tenant_id" = ($1::text[])[1]::text AND t."scope" = ($1::text[])[2]::text AND t."key" = ($1::text[])[3]::text AND coalesce(t.idemesh_origin, 'east') = $2 AND coalesce(t.idemesh_born, least(greatest((date_part('epoch', t."created_at") * 1000000), 0), 1700000000000000)::bigint) = $3 AND CASE WHEN t."state"::text IN ('completed') THEN 2 WHEN t."state"::text IN ('failed') THEN 1 ELSE 0 END <> 2 AND t."status_code" IS NULL RETURNING t.doubt IS NOT NULL;

-- remove
DELETE FROM "public"."idempotency_keys" t WHERE t."tenant_id" = ($1::text[])[1]::text AND t."scope" = ($1::text[])[2]::text AND t."key" = ($1::text[])[3]::text AND coalesce(t.idemesh_origin, 'east') = $2 AND coalesce(t.idemesh_born, least(greatest((date_part('epoch', t."created_at") * 1000000), 0), 1700000000000000)::bigint) = $3 AND coalesce(t.idemesh_edit, 1) = $4;

-- doubt
UPDATE "public"."idempotency_keys" t SET doubt = coalesce(t.doubt, $4) WHERE t."tenant_id" = ($1::text[])[1]::text AND t."scope" = ($1::text[])[2]::text AND t."key" = ($1::text[])[3]::text AND coalesce(t.idemesh_origin, 'east') = $2 AND coalesce(t.idemesh_born, least(greatest((date_part('epoch', t."created_at") * 1000000), 0), 1700000000000000)::bigint) = $3 AND CASE WHEN t."state"::text IN ('completed') THEN 2 WHEN t."state"::text IN ('failed') THEN 1 ELSE 0 END <> 2 AND t."status_code" IS NULL AND ($5::bigint = 0 OR t.doubt IS NOT NULL OR t.idemesh_edit = $5) RETURNING t.doubt, coalesce(t.if_lost, '');

-- markReported
UPDATE "public"."idempotency_keys" t SET if_lost = NULL WHERE t."tenant_id" = ($1::text[])[1]::text AND t."scope" = ($1::text[])[2]::text AND t."key" = ($1::text[])[3]::text AND coalesce(t.idemesh_origin, 'east') = $2 AND coalesce(t.idemesh_born, least(greatest((date_part('epoch', t."created_at") * 1000000), 0), 1700000000000000)::bigint) = $3 AND t.doubt IS NOT NULL;

-- printAnswer
SELECT ARRAY[clock_timestamp()::timestamp with time zone::text, $4::text::jsonb::text, $3::bytea::text, $2::text::jsonb::text, $1::int::text];


-- read
SELECT ARRAY[t."Token"::text], coalesce(t.idemesh_origin, 'east'), coalesce(t.idemesh_born, least(greatest((date_part('epoch', (t."created"::timestamp AT TIME ZONE 'UTC')) * 1000000), 0), 1700000000000000)::bigint), CASE WHEN t."step"::text IN ('2', '3') THEN 2 WHEN t."step"::text IN ('1') THEN 1 ELSE 0 END, coalesce(t.idemesh_edit, 1), coalesce(t.idemesh_expiry, greatest(least(coalesce(NULL::float8, coalesce((date_part('epoch', (t."created"::timestamp AT TIME ZONE 'UTC')) * 1000000), 1700000000000000) + 259200000000), 9000000000000000000), 1)::bigint), coalesce(encode(t."digest", 'escape')::text, ''), coalesce(t."http"::int, 0), t.response_headers::text, t.response_body, coalesce(t.if_lost, ''), coalesce(t.doubt, ''), (date_part('epoch', statement_timestamp()) * 1000000)::bigint, coalesce((SELECT heard FROM idemesh.peers WHERE region = t.idemesh_origin), (date_part('epoch', statement_timestamp()) * 1000000)::bigint) FROM "Billing"."Keys" t WHERE t."Token" = ($1::text[])[1]::uuid;

-- readPlainly
SELECT ARRAY[t."Token"::text], coalesce(t.idemesh_origin, 'east'), coalesce(t.idemesh_born, least(greatest((date_part('epoch', (t."created"::timestamp AT TIME ZONE 'UTC')) * 1000000), 0), 1700000000000000)::bigint), CASE WHEN t."step"::text IN ('2', '3') THEN 2 WHEN t."step"::text IN ('1') THEN 1 ELSE 0 END, coalesce(t.idemesh_edit, 1), coalesce(t.idemesh_expiry, greatest(least(coalesce(NULL::float8, coalesce((date_part('epoch', (t."created"::timestamp AT TIME ZONE 'UTC')) * 1000000), 1700000000000000) + 259200000000), 9000000000000000000), 1)::bigint), coalesce(encode(t."digest", 'escape')::text, ''), coalesce(t."http"::int, 0), t.response_headers::text, t.response_body, coalesce(t.if_lost, ''), coalesce(t.doubt, ''), (date_part('epoch', statement_timestamp()) * 1000000)::bigint, (date_part('epoch', statement_timestamp()) * 1000000)::bigint FROM "Billing"."Keys" t WHERE t."Token" = ($1::text[])[1]::uuid;

-- lost
SELECT ARRAY[t."Token"::text], coalesce(t.idemesh_origin, 'east'), coalesce(t.idemesh_born, least(greatest((date_part('epoch', (t."created"::timestamp AT TIME ZONE 'UTC')) * 1000000), 0), 1700000000000000)::bigint), CASE WHEN t."step"::text IN ('2', '3') THEN 2 WHEN t."step"::text IN ('1') THEN 1 ELSE 0 END, coalesce(t.idemesh_edit, 1), coalesce(t.idemesh_expiry, greatest(least(coalesce(NULL::float8, coalesce((date_part('epoch', (t."created"::timestamp AT TIME ZONE 'UTC')) * 1000000), 1700000000000000) + 259200000000), 9000000000000000000), 1)::bigint), coalesce(encode(t."digest", 'escape')::text, ''), coalesce(t."http"::int, 0), t.response_headers::text, t.response_body, coalesce(t.if_lost, ''), coalesce(t.doubt, ''), (date_part('epoch', statement_timestamp()) * 1000000)::bigint, (date_part('epoch', statement_timestamp()) * 1000000)::bigint FROM "Billing"."Keys" t WHERE t.if_lost = 'hold' AND t.idemesh_origin = 'east' AND CASE WHEN t."step"::text IN ('2', '3') THEN 2 WHEN t."step"::text IN ('1') THEN 1 ELSE 0 END <> 2 AND t."http" IS NULL
			AND (t.doubt IS NOT NULL OR t.idemesh_edit + $1 <= (date_part('epoch', statement_timestamp()) * 1000000)::bigint) LIMIT 1000;

-- claim
INSERT INTO "Billing"."Keys" ("Token", "digest", "step", "http", "if_lost", "created") SELECT ($1::text[])[1]::uuid, $2::text::bytea, '0', NULL, nullif($4::text, ''), (clock_timestamp() AT TIME ZONE 'Europe/Paris') FROM (SELECT clock_timestamp() + $3::bigint * interval '1 microsecond') given (expiry)
		ON CONFLICT ("Token") DO NOTHING RETURNING idemesh_origin, idemesh_born;

-- renew
UPDATE "Billing"."Keys" t SET if_lost = t.if_lost WHERE t."Token" = ($1::text[])[1]::uuid AND coalesce(t.idemesh_origin, 'east') = $2 AND coalesce(t.idemesh_born, least(greatest((date_part('epoch', (t."created"::timestamp AT TIME ZONE 'UTC')) * 1000000), 0), 1700000000000000)::bigint) = $3 AND CASE WHEN t."step"::text IN ('2', '3') THEN 2 WHEN t."step"::text IN ('1') THEN 1 ELSE 0 END <> 2 AND t."http" IS NULL;

-- save
UPDATE "Billing"."Keys" t SET ("http", "response_body", "response_headers") = ($4::int, $6::bytea, $5::text::json), "step" = (CASE WHEN $4::int < 400 THEN '2' ELSE '1' END)::smallint, if_lost = NULL WHERE t."Token" = ($1::text[])[1]::uuid AND coalesce(t.idemesh_origin, 'east') = $2 AND coalesce(t.idemesh_born, least(greatest((date_part('epoch', (t."created"::timestamp AT TIME ZONE 'UTC')) * 1000000), 0), 1700000000000000)::bigint) = $3 AND (CASE WHEN t."step"::text IN ('2', '3') THEN 2 WHEN t."step"::text IN ('1') THEN 1 ELSE 0 END <> 2 AND t."http" IS NULL OR t."http" = $4::int) RETURNING t.doubt IS NOT NULL;

-- release
DELETE FROM "Billing"."Keys" t WHERE t."Token" = ($1::text[])[1]::uuid AND coalesce(t.idemesh_origin, 'east') = $2 AND coalesce(t.idemesh_born, least(greatest((date_part('epoch', (t."created"::timestamp AT TIME ZONE 'UTC')) * 1000000), 0), 1700000000000000)::bigint) = $3 AND CASE WHEN t."step"::text IN ('2', '3') THEN 2 WHEN t."step"::text IN ('1') THEN 1 ELSE 0 END <> 2 AND t."http" IS NULL RETURNING t.doubt IS NOT NULL;

-- remove
DELETE FROM "Billing"."Keys" t WHERE t."Token" = ($1::text[])[1]::uuid AND coalesce(t.idemesh_origin, 'east') = $2 AND coalesce(t.idemesh_born, least(greatest((date_part('epoch', (t."created"::timestamp AT TIME ZONE 'UTC')) * 1000000), 0), 1700000000000000)::bigint) = $3 AND coalesce(t.idemesh_edit, 1) = $4;

-- doubt
UPDATE "Billing"."Keys" t SET doubt = coalesce(t.doubt, $4) WHERE t."Token" = ($1::text[])[1]::uuid AND coalesce(t.idemesh_origin, 'east') = $2 AND coalesce(t.idemesh_born, least(greatest((date_part('epoch', (t."created"::timestamp AT TIME ZONE 'UTC')) * 1000000), 0), 1700000000000000)::bigint) = $3 AND CASE WHEN t."step"::text IN ('2', '3') THEN 2 WHEN t."step"::text IN ('1') THEN 1 ELSE 0 END <> 2 AND t."http" IS NULL AND ($5::bigint = 0 OR t.doubt IS NOT NULL OR t.idemesh_edit = $5) RETURNING t.doubt, coalesce(t.if_lost, '');

-- markReported
UPDATE "Billing"."Keys" t SET if_lost = NULL WHERE t."Token" = ($1::text[])[1]::uuid AND coalesce(t.idemesh_origin, 'east') = $2 AND coalesce(t.idemesh_born, least(greatest((date_part('epoch', (t."created"::timestamp AT TIME ZONE 'UTC')) * 1000000), 0), 1700000000000000)::bigint) = $3 AND t.doubt IS NOT NULL;

-- printAnswer
SELECT ARRAY[$1::int::text, $3::bytea::text, $2::text::json::text];


-- read
SELECT ARRAY[t."Token"::text], coalesce(t.if_lost, ''), CASE WHEN t."step"::text IN ('2', '3') THEN 2 WHEN t."step"::text IN ('1') THEN 1 ELSE 0 END, greatest(least(coalesce(NULL::float8, coalesce((date_part('epoch', (t."created"::timestamp AT TIME ZONE 'Europe/Paris')) * 1000000), (date_part('epoch', statement_timestamp()) * 1000000)::bigint) + 259200000000), 9000000000000000000), 1)::bigint, coalesce(encode(t."digest", 'escape')::text, ''), coalesce(t."http"::int, 0), t.response_headers::text, t.response_body, coalesce(t.doubt, ''), (date_part('epoch', statement_timestamp()) * 1000000)::bigint, coalesce((SELECT heard FROM idemesh.peers WHERE region = split_part(t.if_lost, ' ', 3)), (date_part('epoch', statement_timestamp()) * 1000000)::bigint), t.xmin::text FROM "Billing"."Keys" t WHERE t."Token" = ($1::text[])[1]::uuid;

-- readPlainly
SELECT ARRAY[t."Token"::text], coalesce(t.if_lost, ''), CASE WHEN t."step"::text IN ('2', '3') THEN 2 WHEN t."step"::text IN ('1') THEN 1 ELSE 0 END, greatest(least(coalesce(NULL::float8, coalesce((date_part('epoch', (t."created"::timestamp AT TIME ZONE 'Europe/Paris')) * 1000000), (date_part('epoch', statement_timestamp()) * 1000000)::bigint) + 259200000000), 9000000000000000000), 1)::bigint, coalesce(encode(t."digest", 'escape')::text, ''), coalesce(t."http"::int, 0), t.response_headers::text, t.response_body, coalesce(t.doubt, ''), (date_part('epoch', statement_timestamp()) * 1000000)::bigint, (date_part('epoch', statement_timestamp()) * 1000000)::bigint, t.xmin::text FROM "Billing"."Keys" t WHERE t."Token" = ($1::text[])[1]::uuid;

-- lost
SELECT ARRAY[t."Token"::text], coalesce(t.if_lost, ''), CASE WHEN t."step"::text IN ('2', '3') THEN 2 WHEN t."step"::text IN ('1') THEN 1 ELSE 0 END, greatest(least(coalesce(NULL::float8, coalesce((date_part('epoch', (t."created"::timestamp AT TIME ZONE 'Europe/Paris')) * 1000000), (date_part('epoch', statement_timestamp()) * 1000000)::bigint) + 259200000000), 9000000000000000000), 1)::bigint, coalesce(encode(t."digest", 'escape')::text, ''), coalesce(t."http"::int, 0), t.response_headers::text, t.response_body, coalesce(t.doubt, ''), (date_part('epoch', statement_timestamp()) * 1000000)::bigint, (date_part('epoch', statement_timestamp()) * 1000000)::bigint, t.xmin::text FROM "Billing"."Keys" t WHERE t.if_lost IS NOT NULL AND split_part(t.if_lost, ' ', 1) = 'hold' AND split_part(t.if_lost, ' ', 3) = 'east' AND CASE WHEN t."step"::text IN ('2', '3') THEN 2 WHEN t."step"::text IN ('1') THEN 1 ELSE 0 END <> 2 AND t."http" IS NULL
			AND (t.doubt IS NOT NULL OR substring(t.if_lost FROM ' ([0-9]{1,18})$')::bigint + $1 <= (date_part('epoch', statement_timestamp()) * 1000000)::bigint) LIMIT 1000;

-- claim
INSERT INTO "Billing"."Keys" ("Token", "digest", "step", "http", "if_lost", "created") SELECT ($1::text[])[1]::uuid, $3::text::bytea, '0', NULL, concat_ws(' ', $5::text, $2::text, 'east', (date_part('epoch', clock_timestamp()) * 1000000)::bigint), (clock_timestamp() AT TIME ZONE 'Europe/Paris') FROM (SELECT clock_timestamp() + $4::bigint * interval '1 microsecond') given (expiry)
		ON CONFLICT ("Token") DO NOTHING RETURNING true;

-- renew
UPDATE "Billing"."Keys" t SET if_lost = concat_ws(' ', split_part(t.if_lost, ' ', 1), split_part(t.if_lost, ' ', 2), split_part(t.if_lost, ' ', 3), (date_part('epoch', clock_timestamp()) * 1000000)::bigint) WHERE t."Token" = ($1::text[])[1]::uuid AND split_part(t.if_lost, ' ', 2) = $2 AND CASE WHEN t."step"::text IN ('2', '3') THEN 2 WHEN t."step"::text IN ('1') THEN 1 ELSE 0 END <> 2 AND t."http" IS NULL RETURNING true;

-- save
UPDATE "Billing"."Keys" t SET ("http", "response_body", "response_headers") = ($3::int, $5::bytea, $4::text::json), "step" = (CASE WHEN $3::int < 400 THEN '2' ELSE '1' END)::smallint, if_lost = NULL WHERE t."Token" = ($1::text[])[1]::uuid AND split_part(t.if_lost, ' ', 2) = $2 AND CASE WHEN t."step"::text IN ('2', '3') THEN 2 WHEN t."step"::text IN ('1') THEN 1 ELSE 0 END <> 2 AND t."http" IS NULL RETURNING t.doubt IS NOT NULL;

-- release
DELETE FROM "Billing"."Keys" t WHERE t."Token" = ($1::text[])[1]::uuid AND split_part(t.if_lost, ' ', 2) = $2 AND CASE WHEN t."step"::text IN ('2', '3') THEN 2 WHEN t."step"::text IN ('1') THEN 1 ELSE 0 END <> 2 AND t."http" IS NULL RETURNING t.doubt IS NOT NULL;

-- remove
DELETE FROM "Billing"."Keys" t WHERE t."Token" = ($1::text[])[1]::uuid AND t.xmin::text = $2;

-- doubt
UPDATE "Billing"."Keys" t SET doubt = coalesce(t.doubt, $3) WHERE t."Token" = ($1::text[])[1]::uuid AND split_part(t.if_lost, ' ', 2) = $2 AND CASE WHEN t."step"::text IN ('2', '3') THEN 2 WHEN t."step"::text IN ('1') THEN 1 ELSE 0 END <> 2 AND t."http" IS NULL AND (t.doubt IS NOT NULL OR $4 IN ('', t.xmin::text)) RETURNING t.doubt, split_part(t.if_lost, ' ', 1);

-- markReported
UPDATE "Billing"."Keys" t SET if_lost = concat_ws(' ', 'reported', split_part(t.if_lost, ' ', 2), split_part(t.if_lost, ' ', 3), substring(t.if_lost FROM ' ([0-9]{1,18})$')::bigint) WHERE t."Token" = ($1::text[])[1]::uuid AND split_part(t.if_lost, ' ', 2) = $2 AND CASE WHEN t."step"::text IN ('2', '3') THEN 2 WHEN t."step"::text IN ('1') THEN 1 ELSE 0 END <> 2 AND t."http" IS NULL AND t.doubt IS NOT NULL AND EXISTS (SELECT FROM idemesh.compensations c WHERE c.key_parts = $1::text[] AND c.kind = 'in_doubt' AND split_part(c.loser -> 'row' ->> 'if_lost', ' ', 2) = $2);

-- prolong
;

-- printAnswer
SELECT ARRAY[$1::int::text, $3::bytea::text, $2::text::json::text];


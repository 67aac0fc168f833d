package tables

// application is a table with its own SQL, in which :key stands for a key and :who for whoever runs it.
type application struct {
	name, ddl string
	// claim is empty if the row commits with the work, in finish.
	claim, finish string
	// fail ends a run without a result. retake takes a failed or abandoned row, and no other.
	fail, retake string
	// read returns the :who of a result, and clean removes a row.
	read, clean string
	// shared selects all rows without what a trigger of its own writes in each region. It is empty if none does.
	shared string
}

var applications = []application{{
	name: "a text state, taken over by changing it",
	ddl: `CREATE TABLE idempotency_keys (tenant int, key text, PRIMARY KEY (tenant, key), request_hash text NOT NULL,
		state text NOT NULL DEFAULT 'pending', status_code int2, response jsonb, expires_at timestamptz NOT NULL DEFAULT now() + '1 day')`,
	claim:  "INSERT INTO idempotency_keys (tenant, key, request_hash) VALUES (1, :key, 'h') ON CONFLICT DO NOTHING",
	finish: "UPDATE idempotency_keys SET state = 'completed', status_code = 201, response = jsonb_build_object('charge_id', :who) WHERE key = :key",
	fail:   "UPDATE idempotency_keys SET state = 'failed' WHERE key = :key",
	retake: "UPDATE idempotency_keys SET state = 'pending' WHERE key = :key AND state = 'failed'",
	read:   "SELECT response->>'charge_id' FROM idempotency_keys WHERE key = :key",
	clean:  "DELETE FROM idempotency_keys WHERE key = :key",
}, {
	name: "an enum, an owner token, and catching the unique violation",
	ddl: `CREATE TYPE lifecycle AS ENUM ('IN_PROGRESS', 'SUCCEEDED', 'ABORTED');
		CREATE TABLE operations (id uuid PRIMARY KEY DEFAULT gen_random_uuid(), idempotency_key uuid NOT NULL UNIQUE, fingerprint bytea NOT NULL,
			lifecycle lifecycle NOT NULL, owner_token text, transfer_id text, valid_until timestamp DEFAULT now() + '1 day')`,
	claim:  "INSERT INTO operations (idempotency_key, fingerprint, lifecycle, owner_token) VALUES (md5(:key)::uuid, 'f', 'IN_PROGRESS', :who)",
	finish: "UPDATE operations SET lifecycle = 'SUCCEEDED', transfer_id = :who WHERE idempotency_key = md5(:key)::uuid AND owner_token = :who",
	fail:   "UPDATE operations SET lifecycle = 'ABORTED' WHERE idempotency_key = md5(:key)::uuid",
	retake: "UPDATE operations SET lifecycle = 'IN_PROGRESS', owner_token = :who WHERE idempotency_key = md5(:key)::uuid AND lifecycle <> 'SUCCEEDED'",
	read:   "SELECT transfer_id FROM operations WHERE idempotency_key = md5(:key)::uuid",
	clean:  "DELETE FROM operations WHERE idempotency_key = md5(:key)::uuid",
}, {
	name: "an integer state, taken over by a counter",
	ddl: `CREATE TABLE dedup (nonce varchar(64) PRIMARY KEY, status smallint NOT NULL DEFAULT 0 CHECK (status IN (0, 1, 2)),
		attempts int NOT NULL DEFAULT 1, result text, error text, expires bigint NOT NULL DEFAULT extract(epoch FROM now()) + 3600)`,
	claim:  "INSERT INTO dedup (nonce) VALUES (:key) ON CONFLICT (nonce) DO NOTHING RETURNING attempts",
	finish: "UPDATE dedup SET status = 2, result = :who, error = NULL WHERE nonce = :key",
	fail:   "UPDATE dedup SET status = 1, error = 'declined' WHERE nonce = :key",
	retake: "UPDATE dedup SET status = 0, attempts = attempts + 1 WHERE nonce = :key AND status <> 2 RETURNING attempts",
	read:   "SELECT result FROM dedup WHERE nonce = :key",
	clean:  "DELETE FROM dedup WHERE nonce = :key",
}, {
	name: "recovery steps under SERIALIZABLE, a lock time that a failure clears, parameters, and a cleaner by age",
	ddl: `CREATE TABLE request_keys (id bigserial PRIMARY KEY, shop int NOT NULL, token text NOT NULL, UNIQUE (shop, token),
		request_method text NOT NULL, request_path text NOT NULL, request_params jsonb NOT NULL, recovery_point text NOT NULL DEFAULT 'started',
		locked_at timestamptz DEFAULT now(), response_code int, response_body jsonb, created_at timestamptz NOT NULL DEFAULT now())`,
	claim: `BEGIN ISOLATION LEVEL SERIALIZABLE; INSERT INTO request_keys (shop, token, request_method, request_path, request_params)
		SELECT 1, :key, 'POST', '/tickets', '{"seats": 2}' WHERE NOT EXISTS (SELECT FROM request_keys WHERE shop = 1 AND token = :key); COMMIT`,
	finish: `BEGIN ISOLATION LEVEL SERIALIZABLE; UPDATE request_keys SET recovery_point = 'seats_reserved' WHERE token = :key; COMMIT;
		BEGIN ISOLATION LEVEL SERIALIZABLE; UPDATE request_keys SET recovery_point = 'finished', locked_at = NULL, response_code = 201,
			response_body = to_jsonb(:who::text) WHERE token = :key; COMMIT`,
	fail:   "UPDATE request_keys SET locked_at = NULL WHERE token = :key",
	retake: "UPDATE request_keys SET locked_at = now() WHERE token = :key AND recovery_point <> 'finished' AND coalesce(locked_at < now(), true)",
	read:   "SELECT response_body #>> '{}' FROM request_keys WHERE token = :key",
	clean:  "DELETE FROM request_keys WHERE token = :key AND created_at < now()",
}, {
	name: "a finish time and a failure time, with a lease and no expiry",
	ddl: `CREATE TABLE jobs_once (job_key text PRIMARY KEY, lease_until timestamptz, finished_at timestamptz, failed_at timestamptz, note text,
		created_at timestamptz NOT NULL DEFAULT now())`,
	claim:  "INSERT INTO jobs_once (job_key, lease_until) VALUES (:key, now()) ON CONFLICT DO NOTHING",
	finish: "UPDATE jobs_once SET finished_at = now(), note = :who WHERE job_key = :key AND finished_at IS NULL",
	fail:   "UPDATE jobs_once SET failed_at = now() WHERE job_key = :key",
	retake: "UPDATE jobs_once SET lease_until = now(), failed_at = NULL WHERE job_key = :key AND finished_at IS NULL AND lease_until < now()",
	read:   "SELECT note FROM jobs_once WHERE job_key = :key",
	clean:  "DELETE FROM jobs_once WHERE job_key = :key",
}, {
	name: "an id that is NULL until the end, and a claim that a failure deletes",
	ddl:  "CREATE TABLE checkouts (account int, client_token text, PRIMARY KEY (account, client_token), order_id text)",
	claim: `BEGIN; INSERT INTO checkouts VALUES (1, :key) ON CONFLICT DO NOTHING;
		SELECT order_id FROM checkouts WHERE client_token = :key FOR UPDATE; COMMIT`,
	finish: "UPDATE checkouts SET order_id = :who WHERE client_token = :key",
	fail:   "DELETE FROM checkouts WHERE client_token = :key AND order_id IS NULL",
	read:   "SELECT order_id FROM checkouts WHERE client_token = :key",
	clean:  "DELETE FROM checkouts WHERE client_token = :key",
}, {
	name: "a status that is NULL until the end, method and path, and an expiry that a failure shortens",
	ddl: `CREATE TABLE api_replies (idem_key text PRIMARY KEY, method text NOT NULL, path text NOT NULL, status int, body bytea,
		expires_at timestamptz NOT NULL)`,
	claim: `INSERT INTO api_replies VALUES (:key, 'POST', '/pay', NULL, NULL, now() + '1 day')
		ON CONFLICT (idem_key) DO UPDATE SET expires_at = excluded.expires_at WHERE api_replies.expires_at < now()`,
	finish: "UPDATE api_replies SET status = 200, body = convert_to(:who, 'UTF8') WHERE idem_key = :key",
	fail:   "UPDATE api_replies SET expires_at = now() WHERE idem_key = :key",
	read:   "SELECT convert_from(body, 'UTF8') FROM api_replies WHERE idem_key = :key",
	clean:  "DELETE FROM api_replies WHERE idem_key = :key",
}, {
	name:   "the mere row, which commits with the work and is kept for ever",
	ddl:    "CREATE TABLE processed_messages (message_key text PRIMARY KEY, worker text NOT NULL, received_at timestamptz NOT NULL DEFAULT now())",
	finish: "BEGIN; INSERT INTO processed_messages VALUES (:key, '') ; UPDATE processed_messages SET worker = :who WHERE message_key = :key; COMMIT",
	read:   "SELECT worker FROM processed_messages WHERE message_key = :key",
	clean:  "DELETE FROM processed_messages WHERE message_key = :key",
}, {
	name:  "the mere row, which a failure deletes",
	ddl:   "CREATE TABLE seen_events (event_key text PRIMARY KEY, seen_by text NOT NULL, expires_at timestamptz)",
	claim: "INSERT INTO seen_events VALUES (:key, :who, NULL) ON CONFLICT DO NOTHING",
	fail:  "DELETE FROM seen_events WHERE event_key = :key",
	read:  "SELECT seen_by FROM seen_events WHERE event_key = :key",
	clean: "DELETE FROM seen_events WHERE event_key = :key",
}, {
	name: "an expiry in the primary key, beside a unique key without it",
	ddl: `CREATE TABLE idempotency_records (key text, expires_at timestamptz DEFAULT now() + '1 day', PRIMARY KEY (key, expires_at), UNIQUE (key),
		params text NOT NULL, response text)`,
	claim:  "INSERT INTO idempotency_records (key, params) VALUES (:key, 'amount=5') ON CONFLICT (key) DO NOTHING",
	finish: "UPDATE idempotency_records SET response = :who, expires_at = now() + '2 days' WHERE key = :key",
	fail:   "DELETE FROM idempotency_records WHERE key = :key",
	read:   "SELECT response FROM idempotency_records WHERE key = :key",
	clean:  "DELETE FROM idempotency_records WHERE key = :key",
}, {
	name: "quoted names, and an ORM that saves every column",
	ddl: `CREATE SCHEMA "Billing"; CREATE TABLE "Billing"."IdempotencyKeys" ("Id" int GENERATED BY DEFAULT AS IDENTITY PRIMARY KEY,
			"Key" text NOT NULL UNIQUE, "RequestHash" text NOT NULL, "ExecutionStatus" text NOT NULL, "LockedBy" text, "Result" text,
			"CreatedAt" timestamp NOT NULL, "ExpiresAt" timestamp);
		GRANT USAGE ON SCHEMA "Billing" TO PUBLIC; GRANT ALL ON "Billing"."IdempotencyKeys" TO app`,
	claim:  `INSERT INTO "Billing"."IdempotencyKeys" VALUES (DEFAULT, :key, 'h', 'Open', :who, NULL, now(), NULL)`,
	finish: saveAll("'Paid'", "NULL", ":who"),
	fail:   saveAll("'Open'", "NULL", "NULL"),
	retake: saveAll(`"ExecutionStatus"`, `CASE "ExecutionStatus" WHEN 'Open' THEN :who END`, `"Result"`),
	read:   `SELECT "Result" FROM "Billing"."IdempotencyKeys" WHERE "Key" = :key`,
	clean:  `DELETE FROM "Billing"."IdempotencyKeys" WHERE "Key" = :key`,
}, {
	name: "a boolean, an updated_at trigger, and a row locked for the whole run",
	ddl: `CREATE TABLE payout_requests (request_id text PRIMARY KEY, payload_hash text NOT NULL, done boolean NOT NULL DEFAULT false, payout_id text,
			locked_at timestamptz, created_at timestamptz NOT NULL DEFAULT now(), updated_at timestamptz);
		CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.updated_at := clock_timestamp(); RETURN NEW; END';
		CREATE TRIGGER touch BEFORE INSERT OR UPDATE ON payout_requests FOR EACH ROW EXECUTE FUNCTION touch()`,
	claim: "INSERT INTO payout_requests (request_id, payload_hash, locked_at) VALUES (:key, 'h', now()) ON CONFLICT DO NOTHING",
	finish: `BEGIN; SELECT done FROM payout_requests WHERE request_id = :key FOR UPDATE;
		UPDATE payout_requests SET done = true, payout_id = :who, locked_at = NULL WHERE request_id = :key; COMMIT`,
	fail:   "UPDATE payout_requests SET locked_at = NULL WHERE request_id = :key",
	retake: "UPDATE payout_requests SET locked_at = now() WHERE request_id = :key AND NOT done",
	read:   "SELECT payout_id FROM payout_requests WHERE request_id = :key",
	clean:  "DELETE FROM payout_requests WHERE request_id = :key",
	shared: "SELECT (to_jsonb(p) - 'updated_at')::text FROM payout_requests p ORDER BY 1",
}, {
	name: "numbers that a comment explains, in hash partitions",
	ddl: `CREATE TABLE command_log (command_key text PRIMARY KEY, phase int NOT NULL, output json, expiry_at timestamptz DEFAULT now() + '1 hour')
			PARTITION BY HASH (command_key);
		CREATE TABLE command_log_0 PARTITION OF command_log FOR VALUES WITH (MODULUS 2, REMAINDER 0);
		CREATE TABLE command_log_1 PARTITION OF command_log FOR VALUES WITH (MODULUS 2, REMAINDER 1);
		COMMENT ON COLUMN command_log.phase IS '10 = running, 20 = done, 30 = failed'`,
	claim:  "INSERT INTO command_log (command_key, phase) VALUES (:key, 10) ON CONFLICT (command_key) DO UPDATE SET phase = command_log.phase RETURNING phase",
	finish: "UPDATE command_log SET phase = 20, output = to_json(:who::text) WHERE command_key = :key",
	fail:   "UPDATE command_log SET phase = 30, output = '\"no\"' WHERE command_key = :key",
	retake: "UPDATE command_log SET phase = 10, output = NULL WHERE command_key = :key AND phase = 30",
	read:   "SELECT output #>> '{}' FROM command_log WHERE command_key = :key",
	clean:  "DELETE FROM command_log WHERE command_key = :key",
}}

func saveAll(status, lockedBy, result string) string {
	return `UPDATE "Billing"."IdempotencyKeys" SET "Id" = "Id", "Key" = "Key", "RequestHash" = "RequestHash", "ExecutionStatus" = ` + status +
		`, "LockedBy" = ` + lockedBy + `, "Result" = ` + result + `, "CreatedAt" = "CreatedAt", "ExpiresAt" = "ExpiresAt" WHERE "Key" = :key`
}

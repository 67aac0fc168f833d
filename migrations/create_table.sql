CREATE TABLE {{.}} (
    tenant_id        text        NOT NULL,
    scope            text        NOT NULL,
    key              text        NOT NULL,
    request_hash     text        NOT NULL,
    response         jsonb,
    status_code      smallint,
    state            text        NOT NULL DEFAULT 'pending',
    created_at       timestamptz NOT NULL DEFAULT now(),
    completed_at     timestamptz,
    expires_at       timestamptz NOT NULL DEFAULT now() + interval '24 hours',
    -- jsonb reorders members and refuses NUL, so an exact replay needs the bytes.
    response_headers jsonb,
    response_body    bytea,
    -- While idemesh watches over a run: 'hold' or 'rerun', should its outcome be lost.
    if_lost          text,
    -- Why the run's outcome is, or once was, unknown.
    doubt            text,
    PRIMARY KEY (tenant_id, scope, key)
);
CREATE INDEX ON {{.}} (expires_at);
CREATE INDEX ON {{.}} (if_lost) WHERE if_lost IS NOT NULL;

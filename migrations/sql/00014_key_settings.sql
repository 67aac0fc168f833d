-- The gateway's settings by which this region has turned requests into keys: see requestkey.Scheme.
CREATE TABLE idemesh.key_settings (
    name  text PRIMARY KEY,
    value text NOT NULL,
    rank  bigint NOT NULL
);
